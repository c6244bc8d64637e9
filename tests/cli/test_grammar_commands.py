import io
import json
import math

import nltk
import pytest

from grammar_torch.corpus import Preprocessing, Vocabulary
from grammar_torch.corpus.palindromes import PALINDROME_GRAMMAR
from grammar_torch.grammar import PCFG, load_grammar
from tests.grammar.examples import ENGLISH, TREES, treebank


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pal.pcfg").write_text(PALINDROME_GRAMMAR)
    (tmp_path / "english.pcfg").write_text(ENGLISH)
    (tmp_path / "lines.txt").write_text("a b b a\na b\nb z \na a a a a a\n")
    (tmp_path / "gold.mrg").write_text("\n".join(TREES))
    (tmp_path / "cut.safetensors").write_bytes(b"\x10\0\0")
    vocabulary = Vocabulary.build(sentence.tags for sentence in treebank())
    PCFG.random(vocabulary, 4, preprocessing=Preprocessing("tags")).save("g.safetensors")


def test_parse_keeps_a_line_for_every_sentence_and_reports_the_rest(cli):
    status, out, err = cli("parse", "pal.pcfg", "lines.txt", "--max-length", 4, "--format", "text")
    assert status == 0
    assert out.splitlines() == [
        "(S (A a) (C (S (B b) (B b)) (A a)))",
        "(NOPARSE (X a) (X b))",
        "(S (B b) (B z))",
        "(NOPARSE" + " (X a)" * 6 + ")",
    ]
    assert "unseen terminal 1, any start 0, unpruned grammar 0" in err
    assert "1 of 4 sentence(s) not parsed (no derivation), the first at lines.txt:2" in err
    assert "(too long), the first at lines.txt:4" in err


def test_parse_reads_standard_input_and_prints_probabilities(cli, monkeypatch):
    def parse(*flags):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"fish fish\nthe the\n")))
        return cli("parse", "english.pcfg", *flags).out

    good, bad = map(json.loads, parse("--json", "--k-best", 50).splitlines())
    total = sum(math.exp(tree["log_probability"]) for tree in good["k_best"])
    assert good["log_probability"] == pytest.approx(math.log(total))
    assert (bad["log_probability"], bad["failure"], bad["k_best"]) == (None, "no derivation", [])

    rows = [line.split("\t") for line in parse("--log-probabilities").splitlines()]
    assert [float(row[0]) for row in rows] == pytest.approx([math.log(total), -math.inf])
    assert [row[1] for row in rows] == [good["tree"], bad["tree"]]
    blocks = parse("--k-best", 2).strip().split("\n\n")
    assert [len(block.splitlines()) for block in blocks] == [2, 1]


def test_labelled_parses_go_straight_into_score(cli, tmp_path):
    assert cli("label", "g.safetensors", "gold.mrg", "--out", "l.safetensors").status == 0
    assert cli("parse", "l.safetensors", "gold.mrg", "--respect-brackets").out.splitlines() == TREES
    (tmp_path / "parsed.mrg").write_text(cli("parse", "l.safetensors", "gold.mrg").out)
    scored = json.loads(cli("score", "gold.mrg", "parsed.mrg", "--json").out)
    report = json.loads(cli("evaluate", "l.safetensors", "gold.mrg", "--json").out)
    assert 0 < report["labelled_f1"] == pytest.approx(scored["f1"], abs=0.01)


def test_evaluate_prints_a_table_or_json(cli):
    flags = ["evaluate", "g.safetensors", "gold.mrg", "--treebank", "gold.mrg", "--decode", "mbr"]
    report = json.loads(cli(*flags, "--json").out)
    nats = load_grammar("g.safetensors").log_probabilities(treebank()).sum().item()
    assert report["cross_entropy"] == pytest.approx(-nats / math.log(2) / treebank().token_count)
    assert report["baselines"]["treebank"]["sentence_accuracy"] == 100
    table = cli(*flags).out
    assert f"{report['bracketing_accuracy']:.2f}" in table
    assert f"{report['cross_entropy']:.3f}" in table
    assert "this grammar (mbr)" in table and "treebank grammar (mbr)" in table
    assert "treebank grammar (viterbi)" in cli(*flags[:-1], "viterbi").out


def test_score_counts_a_noparse_tree_as_unparsed(cli, tmp_path):
    flat = cli("parse", "g.safetensors", "gold.mrg", "--max-length", 1).out
    (tmp_path / "flat.mrg").write_text(flat)
    scores = json.loads(cli("score", "gold.mrg", "flat.mrg", "--baselines", "--json").out)[
        "brackets"
    ]
    assert scores["unparsed"] == len(TREES)
    assert (
        scores["bracketing_accuracy"] == scores["sentence_accuracy"] == scores["sentence_f1"] == 0
    )


def test_prune_then_show_gives_text_that_nltk_loads(cli):
    limits = ["--top-binary", 6, "--top-lexical", 2]
    assert cli("prune", "g.safetensors", *limits, "--out", "p.safetensors").status == 0
    exported = nltk.PCFG.fromstring(cli("show", "p.safetensors", "--nltk").out)
    assert len(exported.productions()) == 4 * 8
    _, out, err = cli("parse", "p.safetensors", "gold.mrg")
    assert "NOPARSE" not in out
    assert "needed a fallback" in err
    assert "the best trees of 4 sentences" in cli("show", "p.safetensors", "gold.mrg").out
    assert json.loads(cli("show", "pal.pcfg", "--json").out)["start"] == {"S": 1}


def test_generate_prints_sentences_or_their_trees(cli):
    flags = ["generate", "pal.pcfg", "-n", 7, "--seed", 3]
    sentences = [line.split() for line in cli(*flags).out.splitlines()]
    assert len(sentences) == 7
    assert all(tokens == tokens[::-1] for tokens in sentences)
    trees = map(nltk.Tree.fromstring, cli(*flags, "--trees").out.splitlines())
    assert [tree.leaves() for tree in trees] == sentences


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("parse absent.safetensors gold.mrg", "no such file"),
        ("parse cut.safetensors gold.mrg", "truncated"),
        ("parse gold.mrg g.safetensors", "gold.mrg:1: this looks like a file of trees"),
        ("parse g.safetensors gold.mrg --decode best", "--decode"),
        ("parse g.safetensors gold.mrg --k-best 2 --decode mbr", "use viterbi"),
        ("parse g.safetensors gold.mrg --max-length 0", "1 or more"),
        ("evaluate g.safetensors gold.mrg --max-length 1", "Raise --max-length"),
        ("show g.safetensors --top 0", "1 or more"),
        ("prune g.safetensors --out p.safetensors", "Say what to keep"),
        ("prune g.safetensors --threshold 0.9 --out p.safetensors", "derive no sentence"),
        ("generate pal.pcfg --max-length 1", "did not end"),
        ("label pal.pcfg gold.mrg --out l.safetensors", "labels of its own"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, command, message):
    status, out, err = cli(*command.split())
    assert (status, out) == (2, "")
    assert message in err


def test_a_grammar_of_parentheses_parses_and_scores_its_own_sample(cli, tmp_path):
    grammar, text, gold, parsed = (tmp_path / name for name in ("g", "text", "gold", "parsed"))
    grammar.write_text("S -> N | N '*' S\nN -> 'a' [0.7] | '(' S ')' [0.3]\n")
    text.write_text(cli("generate", grammar).out)
    gold.write_text(cli("generate", grammar, "--trees").out)
    parsed.write_text(cli("parse", grammar, text).out)
    assert "(N -LRB- (S" in parsed.read_text()
    assert parsed.read_text() == gold.read_text()
    assert json.loads(cli("evaluate", grammar, gold, "--json").out)["labelled_f1"] == 100
    assert "has no brackets" in cli("evaluate", grammar, text).err

    gold.write_text('{"words": ["(", "a", ")"], "brackets": [[0, 3]]}')
    parsed.write_text(cli("parse", grammar, gold).out)
    assert json.loads(cli("score", gold, parsed, "--json").out)["valid_sentences"] == 1


def test_an_empty_terminal_is_refused(cli, tmp_path):
    (tmp_path / "g").write_text("S -> 'a' S | ''")
    status, _, err = cli("generate", tmp_path / "g")
    assert status == 2
    assert "empty terminal" in err
