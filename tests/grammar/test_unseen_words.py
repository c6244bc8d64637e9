"""Grammars that read rare and unseen words as their classes."""

import math
from collections import defaultdict

import pytest
from nltk import Tree
from safetensors import safe_open

import grammar_torch as gt
from tests.corpus.test_word_classes import STEMS

pytestmark = pytest.mark.filterwarnings("ignore:The grammar has never seen")
QUICK = {"terminals": "words", "restarts": 1, "iterations": 2, "progress": False}


@pytest.fixture(scope="module")
def trees():
    """Each name and each verb occurs once, and only the first name of a sentence is its subject."""
    rows = zip(STEMS[:40], STEMS[40:80], STEMS[80:120], strict=True)
    lines = [f"(S (A {a.title()}) (VP (V {b}ed) (B {c.title()})) (. .))" for a, b, c in rows]
    lines += ["(S (A we) (VP (V saw) (B it)) (. .))"] * 10 + ["(S (A 7) (V saw))"]
    return gt.Corpus(gt.Corpus.from_trees(map(Tree.fromstring, lines)), "words")


@pytest.mark.parametrize(("min_count", "share"), [(2, 40 / 51), (1, 40 / 91)])
def test_a_treebank_grammar_gives_a_class_the_counts_of_its_rare_words(trees, min_count, share):
    grammar = gt.treebank_grammar(trees, min_count=min_count, word_classes=True)
    lexicon = defaultdict(dict)
    for rule in filter(lambda rule: rule.is_lexical, grammar.productions()):
        lexicon[rule.parent][rule.children[0].token] = rule.probability
    assert [sum(words.values()) for words in lexicon.values()] == pytest.approx([1] * 4)
    assert lexicon["V"]["<unk:lower:ed>"] == pytest.approx(share)
    tree = grammar.parse(["Ñu", "zorbed", "Ñu", "."])
    assert [tag for _, tag in tree.pos()] == ["A", "V", "B", "."]
    assert grammar.log_probabilities([["zorbed", "Ñu", "Ñu", "."]]).item() == -math.inf


def test_trees_without_tags_give_classes_their_weight_too():
    brackets = [(0, 3, "S"), (0, 1, "NP"), (1, 3, "VP"), (2, 3, "NP")]
    corpus = [gt.Sentence(("we", f"{stem}ed", "it"), None, brackets) for stem in STEMS]
    corpus.append(gt.Sentence(("7", "saw", "it"), None, brackets))
    grammar = gt.treebank_grammar(corpus, word_classes=True)
    assert grammar.log_probabilities([["we", "zorbed", "it"]]).item() > -math.inf


@pytest.mark.parametrize(
    "kind", [{}, {"grammar": "neural", "sizes": {"preterminals": 3, "embedding": 4}}]
)
def test_a_run_learns_classes_and_its_file_keeps_them(trees, kind, tmp_path):
    grammar = gt.induce(trees, 3, word_classes=True, **QUICK, **kind)
    assert "<unk:lower:ed>" in grammar.vocabulary.classes
    grammar.save(path := tmp_path / "grammar.safetensors")
    assert safe_open(path, "numpy").metadata()["format_version"] == "5"
    sentences = [["we", verb, "it", "."] for verb in ("zorbed", "blicked", "1989")]
    same, alike, other = gt.load_grammar(path).log_probabilities(sentences).tolist()
    assert same == pytest.approx(alike) and same != pytest.approx(other)


def test_a_state_knows_which_word_opens_the_sentence(trees):
    grammar, words = gt.treebank_grammar(trees, word_classes=True), ["Ñu", "zorbed", "Ñu", "."]
    (found,), state = grammar.surprisal([words]), grammar.prefix_state()
    for word, bits in zip(words, found.surprisal, strict=True):
        following = state.next_token()
        assert following.log_probabilities.exp().sum().item() == pytest.approx(1)
        assert following.probability(word) == pytest.approx(2**-bits)
        state = state.advance(word)
    bits = found.total - sum(found.within_class)
    assert -math.inf < state.sentence_log_probability == pytest.approx(-bits * math.log(2))


def test_an_unseen_word_is_no_likelier_than_one_that_was_seen_once(trees):
    grammar = gt.treebank_grammar(trees, word_classes=True)
    verbs = "saw", f"{STEMS[40]}ed", "zorbed"
    found = grammar.surprisal([["we", verb, "it", "."] for verb in verbs])
    # Of 91 verbs, 11 are "saw", one is each of 40 others, and 40 are their class.
    assert [2 ** -each.lexical[1] for each in found] == pytest.approx(
        [11 / 91, 1 / 91, 40 / 91 / 41]
    )
    assert [each.within_class[1] for each in found] == pytest.approx([0, 0, math.log2(41)])


def test_a_run_says_when_it_cannot_use_classes(trees):
    tagged = gt.Corpus(trees, "tags")
    with pytest.warns(UserWarning, match="reads tags, so word_classes goes unused"):
        grammar = gt.induce(tagged, 2, word_classes=True, **QUICK | {"terminals": "auto"})
    assert grammar.vocabulary.classes == ("<unk>",)
    with pytest.warns(UserWarning, match="its own vocabulary, so word_classes goes unused"):
        gt.induce(tagged, init=grammar, word_classes=True, iterations=1, progress=False)
