import re
from dataclasses import replace

import pytest

import grammar_torch as gt
from grammar_torch.errors import ConfigError, CorpusError, GrammarTorchWarning
from grammar_torch.grammar.tools import asking

# Three tokens have two trees. By the first token, the better one has 0.55, 0.6 or 0.9.
TEXT = """
S -> A P [0.11] | L W [0.09] | B Q [0.18] | M W [0.12] | C R [0.45] | N W [0.05]
P -> W W [1.0]
Q -> W W [1.0]
R -> W W [1.0]
L -> A W [1.0]
M -> B W [1.0]
N -> C W [1.0]
A -> 'a' [1.0]
B -> 'b' [1.0]
C -> 'c' [1.0]
W -> 'w' [0.25] | 'x' [0.25] | 'y' [0.25] | 'z' [0.25]
"""


@pytest.fixture(scope="module")
def grammar():
    return gt.from_nltk(TEXT)


def split(*lines):
    return [line.split() for line in lines]


def asked(questions):
    return [(" ".join(q.sentence.words), *guess[:3]) for q in questions for guess in q.guesses]


def test_the_most_doubtful_is_asked_and_nothing_certain(grammar):
    pool = split("c w w", "b x x", "a y y")
    ((sentence, (guess,)),) = gt.ask(grammar, pool, 1)
    assert guess == (1, 3, "P", pytest.approx(0.55))
    assert (sentence.source, sentence.brackets, sentence.tags) == ("sentence 3", (), None)
    expected = [("c w w", 1, 3, "R"), ("b x x", 1, 3, "Q"), ("a y y", 1, 3, "P")]
    assert asked(gt.ask(grammar, pool, 99)) == expected


def test_a_less_doubtful_guess_of_another_kind_beats_a_second_of_the_same(grammar):
    questions = gt.ask(grammar, split("a w w", "a w x", "b y y"), 2)
    assert [label for *_, label in asked(questions)] == ["P", "Q"]


def test_copies_are_asked_once_and_parts_change_nothing(grammar, monkeypatch):
    pool = split("a w w", "b x x", "a w w", "c y y", "a z z")
    whole = gt.ask(grammar, pool, 9)
    assert [q.sentence.source[-1] for q in whole] == ["1", "2", "4", "5"]
    monkeypatch.setattr(asking, "_PART", 2)
    assert asked(gt.ask(grammar, pool, 9)) == asked(whole)


def test_answers_in_other_copies_settle_a_sentence(grammar):
    def known(line, brackets=(), **fields):
        return gt.Sentence(line.split(), None, brackets, **{"is_full_tree": False, **fields})

    answers = [
        known("a w w", [(1, 3, "P")]),
        known("a x x", [(0, 2, "L")]),  # The guess would cross it.
        known("a y y", non_phrases=[(1, 3)]),
        known("a z z", [(0, 3, "S")], is_full_tree=True),
    ]
    pool = split("a w w", "a x x", "a y y", "a z z", "c w w")
    assert asked(gt.ask(grammar, pool + answers, 9)) == [("c w w", 1, 3, "R")]


@pytest.mark.parametrize("later", [{"brackets": [(0, 2)]}, {"non_phrases": [(1, 3)]}])
def test_contradictory_answers_are_named(grammar, later):
    first = gt.Sentence(("a", "w", "w"), None, [(1, 3)], "notes.txt:7")
    pool = [first, gt.Sentence(first.words, **later), ["c", "w", "w"]]
    with pytest.warns(GrammarTorchWarning, match="contradict.*notes.txt:7"):
        assert len(gt.ask(grammar, pool, 9)) == 1


@pytest.mark.parametrize("kind", [gt.PCFG.random, gt.NeuralPCFG, gt.ContextualGrammar])
def test_an_induced_grammar_asks_without_labels_and_whole_sentences_fit_the_budget(kind, tmp_path):
    induced = kind(gt.Vocabulary("ab"), 2).eval()
    pool = split("a b a b a b a", "a b b a b", "b b a a a")
    questions = gt.ask(induced, pool, 4, whole_sentences=True, out=tmp_path / "q.txt")
    assert [len(each.guesses) for each in questions] == [4]
    assert {label for *_, label in asked(questions)} == {None}
    (unchecked,) = gt.read_corpus(tmp_path / "q.txt")
    assert (unchecked.words, unchecked.brackets) == (questions[0].sentence.words, ())


def test_an_encoder_asks_one_label_a_span_and_passes_no_predicted_tag_as_known(tiny_encoder):
    trees = gt.toy_treebank(12)
    parser = gt.EncoderGrammar.for_corpus(trees, encoder=tiny_encoder, hidden=8, depth=0)
    questions = gt.ask(parser, [tree.words for tree in trees], 15)
    assert len({each[:3] for each in asked(questions)}) == len(asked(questions)) == 15
    assert all(each.sentence.tags is None for each in questions)
    assert questions == gt.ask(parser, [tree.words for tree in trees], 15)


def test_a_tree_settles_the_same_sentence_in_another_spelling():
    induced = gt.PCFG.random(gt.Vocabulary(["a", "(", ")"]), 2)
    typed = gt.Sentence(("a", "(", "a", ")"))
    tree = replace(typed, words=("a", "-LRB-", "a", "-RRB-"), brackets=[(0, 4)], is_full_tree=True)
    assert gt.ask(induced, [typed], 1)
    with pytest.raises(CorpusError, match="nothing to ask"):
        gt.ask(induced, [typed, tree], 1)


@pytest.mark.parametrize("budget", [0, -1, 2.5, True])
def test_a_budget_is_a_count(grammar, budget):
    with pytest.raises(ConfigError, match="budget"):
        gt.ask(grammar, split("a w w"), budget)


def test_rounds_from_a_shell_repeat_no_answer_and_overwrite_no_file(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "g.pcfg").write_text(TEXT)
    (tmp_path / "pool.txt").write_text("c w w\na x x\nb y y\na z z\n")
    command = "ask", "g.pcfg", "pool.txt"
    assert cli(*command, "--budget", 3, "--out", "first.txt").status == 0
    first = tmp_path / "first.txt"
    assert first.read_text() == cli(*command, "--budget", 3).out
    edited = first.read_text().replace("[P? x", "[P x").replace("[Q? y", "[Q! y")
    first.write_text(edited)

    refused = cli(*command, "--budget", 3, "--out", "first.txt")
    assert refused.status == 2 and "new file" in refused.err and first.read_text() == edited
    second = cli(*command, "first.txt", "--budget", 9).out
    found = re.findall(r"# source: (.*)\n(.*)", second)
    assert found == [("pool.txt:1", "c [R? w w]"), ("pool.txt:4", "a [P? z z]")]
