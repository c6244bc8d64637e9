import io
import json
import subprocess
import sys

import pytest

from grammar_torch.corpus import read_corpus
from grammar_torch.grammar import PCFG, treebank_grammar

A = "(S (NP (DT the) (NN dog)) (VP (VBD ran)) (. .))"
B = "(S (NP (PRP it)) (VP (VBD saw) (NP (PRP us))))"
C = "(S (NP (NNS cats)) (VP (VBP sleep)))"


@pytest.fixture
def score(cli, tmp_path):
    def run(gold, test, *flags):
        (tmp_path / "gold").write_text(gold)
        (tmp_path / "test").write_text(test)
        return cli("score", tmp_path / "gold", tmp_path / "test", "--json", *flags)

    return run


@pytest.mark.parametrize(("name", "params"), [("sample", "sample"), ("perturbed", "COLLINS")])
def test_every_figure_equals_evalbs(cli, extra_data, name, params):
    stem, params = extra_data / "evalb" / name, extra_data / "evalb" / f"{params}.prm"
    status, out, _ = cli("score", f"{stem}.gld", f"{stem}.tst", "--params", params, "--by-sentence")
    assert status == 0
    table, summary = out.split("=== Summary ===")
    their_table, their_summary = stem.with_suffix(".rsl").read_text().split("=== Summary ===")
    # The shipped sample comes from a version that printed no F measure.
    ours = [line for line in summary.split("\n") if "FMeasure" not in line or name != "sample"]
    assert ours == their_summary.split("\n")
    rows = [line.split() for line in table.strip().split("\n")[1:]]
    assert rows == [line.split() for line in their_table.split("\n")[3:-3]]


def test_the_default_is_collins(cli, extra_data):
    files = extra_data / "evalb/perturbed.gld", extra_data / "evalb/perturbed.tst"
    assert cli("score", *files) == cli(
        "score", *files, "--params", extra_data / "evalb/COLLINS.prm"
    )


@pytest.mark.parametrize(
    ("test", "statuses"),
    [
        (f"{A}\n\n{C}\n", [0, 2, 0]),
        (f"\n{B}\n{C}\n\n\n", [2, 0, 0]),
        (f"{A}\n{B}\n\n", [0, 0, 2]),
        (f"{A}\n\n(())\n\n{C}", [0, 2, 0]),
        (f"()\n(TOP)\n{C}", [2, 2, 0]),
        (f"# parses\n{A}\n\n{B}\n\n{C}\n\n", [0, 0, 0]),
        (f"{A} {B}\n{C}".replace("(VP", "\n  (VP"), [0, 0, 0]),
    ],
)
def test_failed_parses_keep_the_files_in_step(score, test, statuses):
    figures = json.loads(score(f"{A}\n{B}\n{C}\n", test, "--by-sentence").out)
    assert [sentence["status"] for sentence in figures["by_sentence"]] == statuses
    assert figures["f1"] == 100


def test_an_unlabelled_root_counts_only_if_both_files_have_it(score):
    flat = "(S (NNS cats) (VBP sleep))"
    assert json.loads(score(f"( {C} )", f"( {flat} )").out)["recall"] == 50
    assert json.loads(score(f"( {C} )", f"(TOP {C})").out)["f1"] == 100
    assert json.loads(score(C, f"( {C} )").out)["f1"] == 100


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (f"{A}\n{C}\n", "3 sentences and test has 2; they first differ at sentence 2"),
        (f"{A}\n{B}\n{C}\n{C}\n", "first differ at sentence 4"),
        (f"{B}\n{C}\n{A}\n", "token 1 is 'the' in gold and 'it' in test"),
        (f"{A}\n{B[:-1]}\n{C}\n", "test:2"),
        ("", "no sentences"),
    ],
)
def test_bad_input_says_where(score, test, message):
    status, out, err = score(f"{A}\n{B}\n{C}\n", test)
    assert (status, out) == (2, "") and message in err


@pytest.mark.parametrize("terminals", ["tags", "words"])
@pytest.mark.parametrize("induced", [False, True])
def test_the_output_of_parse(cli, score, tmp_path, terminals, induced):
    gold = f"( {A} )\n( {B.replace('(VBD saw)', '(VBD saw) (NP-1 (-NONE- *))')} )\n"
    grammar = treebank_grammar(read_corpus(io.StringIO(gold), terminals=terminals))
    if induced:
        grammar = PCFG.random(grammar.vocabulary, 3, preprocessing=grammar.preprocessing)
    grammar.save(tmp_path / "g")
    (tmp_path / "in").write_text(gold)
    parses = cli("parse", tmp_path / "g", tmp_path / "in").out
    figures = json.loads(score(gold, parses, "--baselines").out)
    assert (figures["valid_sentences"], figures["labelled"]) == (2, not induced)
    assert figures["f1"] > 0 if induced else figures["f1"] == 100
    evaluated = json.loads(cli("evaluate", tmp_path / "g", tmp_path / "in", "--json").out)
    for name in ("bracketing_accuracy", "corpus_f1", "recall_by_label"):
        assert figures["brackets"][name] == evaluated[name]


def test_5000_tokens_from_standard_input_without_torch(tmp_path):
    tree = "(S (NN a) " * 4999 + "(NN a)" + ")" * 4999
    (tmp_path / "gold").write_text(tree)
    program = (
        "import sys; from grammar_torch.cli.main import main; "
        "sys.exit(main(sys.argv[1:]) or bool({'torch', 'nltk', 'numpy'} & set(sys.modules)))"
    )
    command = [sys.executable, "-c", program, "score", tmp_path / "gold", "-", "--json"]
    done = subprocess.run(command, input=tree, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["f1"] == 100


@pytest.mark.parametrize("wrapper", ["{}", "(TOP {})", "(ROOT {})", "( {})"])
@pytest.mark.parametrize("flags", [[], ["--unlabelled"]])
def test_a_root_wrapper_is_not_scored(score, wrapper, flags):
    figures = json.loads(score(f"(ROOT {A})", wrapper.format(A), *flags).out)
    assert (figures["f1"], figures["complete_match"]) == (100, 100)


def test_a_parameter_file_decides_about_root(score, tmp_path):
    (params := tmp_path / "params").write_text("DELETE_LABEL TOP\n")
    assert json.loads(score(f"(ROOT {A})", A, "--params", params).out)["recall"] == 75


def test_a_quote_that_only_one_tree_deletes_is_put_back(score, tmp_path):
    possessive = "(S (`` ``) (NP (NP (NNS dogs) (POS ')) (NN food)) (VP (VBD fell)) ('' '))"
    quote = "(S (`` ``) (NP (NP (NNS dogs)) ('' ') (NN food)) (VP (VBD fell)) ('' '))"
    (params := tmp_path / "params").write_text("DELETE_LABEL ``\nDELETE_LABEL ''\n")
    assert score(possessive, quote, "--params", params).status == 2
    params.write_text(params.read_text() + "QUOTE_LABEL ``\nQUOTE_LABEL ''\nQUOTE_LABEL POS\n")
    for pair in ((possessive, quote), (quote, possessive)):
        figures = json.loads(score(*pair, "--params", params).out)
        assert (figures["recall"], figures["tagging_accuracy"]) == (75, 75)


def test_a_foreign_file_is_not_tried_as_trees(score):
    derivation = "(<T S 1 2> (<L NP PRP PRP It NP>) (<L S VBD VBD fell S>) )"
    status, _, err = score(derivation, derivation)
    assert (status, "CCGbank" in err) == (2, True)
