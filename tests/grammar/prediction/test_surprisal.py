"""Surprisal by the token, the next token, and the incremental state."""

import math
from collections import defaultdict

import pytest
import torch

from grammar_torch.corpus import Corpus, Preprocessing, Sentence, Vocabulary
from grammar_torch.errors import ChartError, CorpusError, LimitError
from grammar_torch.grammar import PCFG, Grammar, Potentials, evaluate, from_nltk, treebank_grammar
from grammar_torch.grammar.models import sparse
from tests.grammar.examples import ENGLISH, ENGLISH_SENTENCES, treebank
from tests.grammar.models.neural.small import CLASSES, small
from tests.grammar.prediction import oracle

INF = math.inf


def test_surprisals_add_up_to_the_sentence_in_input_order():
    grammar = from_nltk(ENGLISH)
    found = grammar.surprisal(ENGLISH_SENTENCES)
    assert [list(sentence.words) for sentence in found] == ENGLISH_SENTENCES
    expected = grammar.log_probabilities(ENGLISH_SENTENCES) / -math.log(2)
    assert [sentence.total for sentence in found] == pytest.approx(expected.tolist(), rel=1e-9)


def test_the_two_parts_are_those_of_the_written_preterminals():
    grammar = from_nltk(oracle.FINITE)
    derivations = oracle.every_derivation(grammar.productions())
    lexical_mass = defaultdict(float)
    for rule in grammar.productions():
        lexical_mass[rule.parent] += rule.probability * rule.is_lexical

    def cost(rule):
        return -math.log2(rule.probability / lexical_mass[rule.parent]) if rule.is_lexical else 0

    prefixes = oracle.every_prefix(grammar.productions())
    sentences = ["fish fish fish too", "the fish fish saw kim", "if net then saw"]
    for found in grammar.surprisal([line.split() for line in sentences]):
        for at in range(len(found.words)):
            prefix = found.words[: at + 1]
            bits = math.log2(prefixes[prefix[:-1]] / prefixes[prefix])
            costs = [
                p * cost(by[at]) for p, _, words, by in derivations if words[: at + 1] == prefix
            ]
            assert found.surprisal[at] == pytest.approx(bits, abs=1e-9)
            assert found.lexical[at] == pytest.approx(sum(costs) / prefixes[prefix], abs=1e-9)
            assert found.syntactic[at] + found.lexical[at] == pytest.approx(bits, abs=1e-9)
            longer = [p / prefixes[prefix] for key, p in prefixes.items() if key[:-1] == prefix]
            assert found.entropy[at] == pytest.approx(-sum(p * math.log2(p) for p in longer))


def test_a_table_splits_its_bits_as_the_same_rules_written_out_do():
    table = PCFG.random(Vocabulary(["a", "b"]), 2).double()
    (ours,), (written,) = (g.surprisal([list("abba")]) for g in (table, from_nltk(table.to_nltk())))
    assert min(ours.syntactic[1:]) > 0 and min(ours.lexical) > 0
    assert ours.lexical == pytest.approx(written.lexical)
    assert ours.syntactic == pytest.approx(written.syntactic)


def test_an_impossible_prefix_is_infinite_from_the_token_that_ends_it():
    lines = ["kim the fish", "kim zebra saw", "kim saw the"]
    ruled_out, unknown, cut_short = from_nltk(ENGLISH).surprisal([s.split() for s in lines])
    assert ruled_out.status == ("ok", "impossible", "unreached")
    assert unknown.status == ("ok", "unknown", "unreached")
    for found in (ruled_out, unknown):
        assert found.surprisal[0] < INF and (*found.surprisal[1:], found.end) == (INF,) * 3
    assert (ruled_out.syntactic[1:], ruled_out.lexical[1:]) == ((INF, INF), (0, 0))
    assert (unknown.syntactic[1], unknown.lexical[1]) == (0, INF)
    assert max(cut_short.surprisal) < INF == cut_short.end


def test_unknown_words_and_dropped_punctuation_keep_their_places():
    preprocessing = Preprocessing("words", lowercase=True, drop_punctuation=True)
    grammar = PCFG.random(Vocabulary(["<unk>", "a"]), 2, preprocessing=preprocessing)
    found, plain, empty = grammar.surprisal([["A", ",", "zebra", "a"], ["a", "<unk>", "a"], ["."]])
    assert found.status == ("ok", "dropped", "unknown", "ok")
    assert found.terminals == ("a", "", "zebra", "a")
    assert found.surprisal == pytest.approx([plain.surprisal[0], 0, *plain.surprisal[1:]])
    assert found.entropy == pytest.approx([plain.entropy[0], *plain.entropy])
    assert (empty.surprisal, empty.end) == ((0,), INF)
    state = grammar.prefix_state().advance("A").advance(",").advance("zebra")
    assert state.tokens == ("A", ",", "zebra")
    assert state.log_probability == pytest.approx(-sum(found.surprisal[:3]) * math.log(2))


def test_each_sentence_meets_its_own_latent_vector_however_they_are_batched():
    grammar, sentences = small("compound"), [list("ab"), list("cab") * 25, list("b"), list("ab")]
    latent = [[-2.0], [0.0], [1.0], [3.0]]
    together = grammar.surprisal(sentences, latent=latent)
    for found, words, vector in zip(together, sentences, latent, strict=True):
        (alone,) = grammar.surprisal([words], latent=vector)
        assert found.surprisal == pytest.approx(alone.surprisal, abs=1e-4)
        assert found.entropy == pytest.approx(alone.entropy, abs=1e-4)
    assert together[0].total != pytest.approx(together[3].total)


def test_a_very_long_sentence_is_refused_unless_asked_for():
    grammar = from_nltk(oracle.branching(0.3))
    with pytest.raises(LimitError, match=r"sentence 2 has 501 tokens.*--max-length 501"):
        grammar.surprisal([["a"], ["a"] * 501])


@pytest.mark.parametrize("most_dense", [0, 48])
def test_forked_states_give_every_next_token_of_a_finite_language(most_dense, monkeypatch, passes):
    monkeypatch.setattr(sparse, "MAX_DENSE_SYMBOLS", most_dense)
    grammar = from_nltk(oracle.FINITE)
    prefixes = oracle.every_prefix(grammar.productions())
    beam = [grammar.prefix_state()]
    while beam:
        for state in beam:
            here, following = prefixes[state.tokens], state.next_token()
            options = [*grammar.vocabulary, None]
            expected = [prefixes.get((*state.tokens, token), 0) / here for token in options]
            assert math.exp(state.log_probability) == pytest.approx(here)
            assert following.log_probabilities.exp().tolist() == pytest.approx(expected)
            assert following.end == pytest.approx(expected[-1])
            assert following.entropy == pytest.approx(-sum(p * math.log2(p) for p in expected if p))
        forks = [s.advance(token) for s in beam for token, _ in s.next_token().top(3) if token]
        beam = sorted(forks, key=lambda state: -state.log_probability)[:3]
    assert not passes  # No step may redo the chart.


@pytest.mark.parametrize("kind", [*CLASSES, "treebank", "endless"])
def test_one_token_at_a_time_is_the_same_as_all_at_once(kind, monkeypatch):
    words, options = list("abcabb"), {"latent": [0.7]} if kind == "compound" else {}
    if kind == "treebank":
        monkeypatch.setattr(sparse, "MAX_DENSE_SYMBOLS", 0)
        grammar, words = treebank_grammar(treebank()), list(treebank()[2].tags)
    elif kind == "endless":
        grammar = from_nltk("S -> S S [0.7] | 'a' [0.1] | 'b' [0.1] | 'c' [0.1]")
    else:
        grammar = small(kind).double()
    (found,), state = grammar.surprisal([words], **options), grammar.prefix_state(**options)
    for at, word in enumerate(words):
        following = state.next_token()
        assert following.log_probabilities.exp().sum().item() == pytest.approx(1, abs=1e-9)
        assert following.probability(word) == pytest.approx(2 ** -found.surprisal[at])
        at_once = grammar.next_token(words[:at], **options)
        torch.testing.assert_close(at_once.log_probabilities, following.log_probabilities)
        state = state.advance(word)
        assert found.entropy[at] == pytest.approx(state.next_token().entropy)
    assert state.sentence_log_probability == pytest.approx(-found.total * math.log(2))


def test_nothing_follows_an_impossible_prefix():
    state = from_nltk(ENGLISH).prefix_state(["kim", "the"]).advance("fish")
    following = state.next_token()
    assert state.log_probability == -INF and following.log_probabilities.isneginf().all()
    assert (following.entropy, following.end, following.top()) == (0, 0, [])


def test_a_string_is_not_taken_for_its_letters():
    grammar = from_nltk(ENGLISH)
    with pytest.raises(CorpusError, match="list of tokens"):
        grammar.next_token("kim saw")
    with pytest.raises(CorpusError, match="one string"):
        grammar.prefix_state().advance(["kim"])


class Masked(Grammar):
    def forward(self, tokens, lengths):
        terms = torch.tensor([[math.log(0.7)], [-1e18]])[tokens]
        return Potentials(terms, torch.full((1, 1, 1), math.log(0.3)), torch.zeros(1))


def test_prediction_after_an_extreme_score_is_refused_and_not_rounded_to_zero():
    grammar = Masked(Vocabulary(["a", "b"]), ["X"])
    grammar.unused = torch.nn.Parameter(torch.zeros(1))
    assert grammar.surprisal([["a", "a"]])[0].surprisal[1] == pytest.approx(-math.log2(0.3))
    with pytest.raises(ChartError, match="rounding"):
        grammar.surprisal([["a", "b", "a"]])
    with pytest.raises(ChartError, match="rounding"):
        grammar.next_token(["a", "b"])
    assert evaluate(grammar, Corpus([Sentence(("a", "b"))])).perplexity == math.inf
