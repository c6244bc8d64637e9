import math
import random
from collections import Counter
from dataclasses import replace

import pytest
import torch

import grammar_torch as gt
from grammar_torch import Bracket, Sentence
from grammar_torch.corpus import Preprocessing
from grammar_torch.corpus.brackets import first_crossing, in_preorder
from grammar_torch.errors import ChartError
from tests.grammar.examples import ENGLISH, all_trees, binary_trees
from tests.grammar.models.encoder.test_encoder_grammar import CHAINS, SIZES, every_tree
from tests.grammar.models.treebank.pruned import oracle

TREES = list(gt.toy_treebank(40))
VOCABULARY = gt.Vocabulary.build([tree.words for tree in TREES])
WORDS, DROPPING = Preprocessing("words"), Preprocessing("words", drop_punctuation=True)


def table(preprocessing=WORDS, **traits):
    grammar = gt.PCFG.random(VOCABULARY, 3, seed=0)
    grammar.traits = grammar.traits._replace(preprocessing=preprocessing, **traits)
    return grammar


def encoder(folder, preprocessing=WORDS, trees=TREES):
    grammar = gt.EncoderGrammar.for_corpus(trees, encoder=folder, **SIZES)
    grammar.preprocessing = preprocessing
    return grammar


def treebank(**options):
    return gt.TreebankGrammar.for_corpus(TREES, VOCABULARY, horizontal=0, **options)


def labelled():
    grammar = table()
    grammar.labeller = gt.train_labeller(grammar, TREES)
    return grammar


KINDS = {
    "encoder": encoder,
    "encoder, no punctuation": lambda folder: encoder(folder, DROPPING),
    "encoder, no labels": lambda folder: encoder(folder, trees=[]),
    "treebank": lambda _: treebank(),
    "product": lambda _: gt.Ensemble([treebank(), treebank()]),
    "written": lambda _: gt.treebank_grammar(gt.Corpus(TREES, "words")),
    "table": lambda _: table(),
    "labeller": lambda _: labelled(),
    "prior": lambda _: table(DROPPING, prior=gt.TextPrior.from_text(TREES)),
    "neural": lambda _: gt.NeuralPCFG(VOCABULARY, 3, 4),
    "ensemble": lambda _: gt.Ensemble([table(), table(DROPPING)]),
}


def typed_into(tree, chance):
    """Some true brackets, or some made-up ones, which may end in punctuation or hold only that."""
    words = list(tree.words)
    brackets = [each for each in tree.brackets if chance.random() < 0.4]
    if is_made_up := chance.random() < 0.6:
        words.insert(chance.randrange(len(words)), ",")
        brackets = []
    spans = [(i, j) for i in range(len(words)) for j in range(i + 1, len(words) + 1)]
    for span in chance.choices(spans, k=4 * is_made_up):
        for label in chance.choice([[None], ["NP"], [None, "NEW"], ["S", "VP"], ["VP", "NEW"]]):
            if not first_crossing(more := in_preorder([*brackets, Bracket(*span, label)])):
                brackets = more
    free = sorted(set(spans) - {each[:2] for each in brackets} - {(0, len(words))})
    tags = chance.choice([None, chance.choices(["NN", "ODD"], k=len(words))])
    tags = tags and [word if word in ",." else tag for word, tag in zip(words, tags, strict=True)]
    return Sentence(words, tags, brackets, non_phrases=chance.sample(free, 3))


@pytest.mark.filterwarnings("ignore:The grammar has never seen")
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_keeps_what_was_given_with_probability_one(kind, tiny_encoder):
    torch.manual_seed(0)
    grammar, chance = KINDS[kind](tiny_encoder), random.Random(0)
    sentences = [typed_into(tree, chance) for tree in TREES if len(tree) < 10]
    assert len(sentences) > 15
    for options in [{"decode": "mbr"}, {"k_best": 3}][: 1 + grammar.ranks_trees]:
        results = grammar.confidences(sentences, respect_brackets=True, **options)
        assert sum(not found.parse.failure for found in results) > 5
        for given, found in zip(sentences, results, strict=True):
            for tree in found.parse.sentence, *(each.sentence for each in found.parse.k_best):
                assert not first_crossing(tree.brackets) and tree.brackets[0].end == len(given)
                rest = iter(tree.brackets)
                assert all(each in rest for each in given.brackets if each.label)
                spans = {each[:2] for each in tree.brackets}
                assert spans >= {each[:2] for each in given.brackets}
                assert spans.isdisjoint(given.non_phrases)
                assert given.tags in (None, tree.tags)
            certain = {each[:3] for each in found.brackets if each.probability == 1}
            for each in () if found.parse.failure else given.brackets:
                assert each in certain if each.label else each[:2] in {c[:2] for c in certain}


@pytest.mark.parametrize(
    ("known", "agrees"),
    [
        ({"brackets": [(1, 3, "B")]}, lambda t: "B" in t.get((1, 3), ())),
        ({"brackets": [(0, 1, "A"), (0, 1, "B")]}, lambda t: t.get((0, 1)) == ("A", "B")),
        ({"brackets": [(2, 3, None)]}, lambda t: (2, 3) in t),
        ({"non_phrases": [(0, 2), (1, 2)]}, lambda t: (0, 2) not in t and (1, 2) not in t),
    ],
)
def test_an_encoder_grammar_is_conditioned_as_by_enumeration(tiny_encoder, known, agrees):
    torch.manual_seed(0)
    grammar = gt.EncoderGrammar(tiny_encoder, CHAINS, **SIZES).double().eval()
    given, weights, posterior = Sentence(("a", "quiet", "river"), **known), Counter(), Counter()
    for tree, p in every_tree(grammar, given.words):
        if agrees(tree):
            weights[frozenset((*span, name) for span in tree for name in tree[span])] += p
    for brackets, p in weights.items():
        posterior.update(dict.fromkeys(brackets, p / weights.total()))
    (found,) = grammar.confidences([given], respect_brackets=True)
    bare = {each[:2] for each in given.brackets if not each.label}
    added = {each[:3]: each.probability for each in found.brackets if each[:2] not in bare}
    assert added == pytest.approx({bracket: posterior[bracket] for bracket in added})

    def gain(brackets):
        return sum(posterior[each] - 0.5 for each in brackets)

    assert gain(found.parse.sentence.brackets) == pytest.approx(max(map(gain, +weights)))
    (ranked,) = grammar.parse_all([given], respect_brackets=True, k_best=6)
    for tree, log_probability in ranked.k_best:
        assert math.exp(log_probability) == pytest.approx(weights[frozenset(tree.brackets)])


@pytest.mark.parametrize(
    "known",
    [
        {"brackets": [(2, 5, "C")]},
        {"brackets": [(3, 5, "PP")]},
        {"brackets": [(2, 5, "S")]},
        {"non_phrases": [(2, 5)]},
        {"tags": ["N", "V", "N", "V", "N"]},
    ],
)
def test_a_treebank_grammar_is_conditioned_under_both_decoders(known):
    grammar = oracle.toy_grammar(splits=0)
    given = Sentence(("dogs", "see", "fish", "like", "fish"), **known)
    trees = oracle.meeting(every := oracle.all_trees(grammar, given.words), given)
    assert 0 < len(trees) < len(every)
    best, weight = max(trees, key=lambda pair: pair[1].item())
    expected = oracle.posteriors(trees, "brackets")
    for decode, wanted in ("mbr", oracle.max_rule_tree(trees)), ("viterbi", best.brackets):
        (found,) = grammar.confidences([given], respect_brackets=True, decode=decode)
        assert oracle.brackets_of(found.parse.sentence) == wanted
        for *bracket, probability in found.brackets:
            assert probability == pytest.approx(expected[tuple(bracket)].item(), abs=2e-3)
    assert found.parse.k_best[0].log_probability == pytest.approx(weight.log().item())


def test_a_written_grammar_ranks_the_trees_that_have_the_bracket_and_not_the_non_phrase():
    grammar, words = gt.from_nltk(ENGLISH), ["kim", "saw", "the", "fish", "with", "net"]
    every = all_trees(grammar.productions(), words)
    for known, agrees in [
        ({"brackets": [(2, 6)]}, lambda spans: (2, 6) in spans),
        ({"non_phrases": [(2, 6), (1, 4)]}, lambda spans: not {(2, 6), (1, 4)} & {*spans}),
    ]:
        given = Sentence(words, **known)
        (parse,) = grammar.parse_all([given], respect_brackets=True, k_best=2)
        expected = [p for p, _, spans in every if agrees(spans)][:2]
        assert [math.exp(tree.log_probability) for tree in parse.k_best] == pytest.approx(expected)


def test_a_non_phrase_moves_its_probability_to_the_other_spans():
    grammar = gt.from_nltk("S -> S S [0.5] | 'a' [0.5]")  # Every binary tree is as likely.
    given = Sentence(("a",) * 5, non_phrases=[(1, 3)])
    trees = [spans for spans in binary_trees(0, 5) if (1, 3) not in spans]
    options = {"decode": "mbr", "log_probabilities": True}
    (found,) = grammar.confidences([given], respect_brackets=True, **options)
    for start, end, _, probability in found.brackets:
        assert probability == pytest.approx(sum((start, end) in t for t in trees) / len(trees))
    assert found.parse.log_probability == pytest.approx(math.log(14 * 0.5**9))


def test_brackets_that_differ_by_dropped_punctuation_come_back_as_typed():
    grammar = gt.from_nltk("S -> A B [1.0]\nA -> B B [1.0]\nB -> 'b' [1.0]")
    grammar.preprocessing = DROPPING
    brackets = [(0, 6, "S"), (0, 4, "Q"), (1, 3, "A"), (4, 5, "DASH")]
    given = Sentence(("``", "b", "b", "''", "--", "b", "."), None, brackets)
    (parse,) = grammar.parse_all([given], respect_brackets=True)
    assert parse.sentence.brackets == ((0, 7, "S"), *brackets)


def test_a_sentence_without_a_derivation_keeps_its_brackets_under_noparse():
    grammar = gt.from_nltk("S -> A A [1.0]\nA -> 'a' [1.0]")
    given = Sentence(("a",) * 3, None, [(0, 2, "NP"), (2, 3)])
    (parse,) = grammar.parse_all([given], respect_brackets=True)
    assert parse.failure and str(parse) == "(NOPARSE (NP (X a) (X a)) (X (X a)))"
    with pytest.raises(ChartError, match=r"sentence 1: brackets \(0, 2\) and \(1, 3\) cross"):
        grammar.parse_all([replace(given, brackets=[(0, 2), (1, 3)])], respect_brackets=True)
