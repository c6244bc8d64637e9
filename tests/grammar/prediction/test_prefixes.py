"""Prefix probabilities against closed forms, enumeration, a second algorithm and a peer."""

import math

import pytest
import torch
from torch.func import functional_call

from grammar_torch.chart import LowRankRules, semirings
from grammar_torch.chart.queries.prefix import totals
from grammar_torch.chart.queries.prefix.prediction import closure
from grammar_torch.corpus import Vocabulary
from grammar_torch.errors import ChartError, GrammarError, GrammarTorchWarning
from grammar_torch.grammar import PCFG, ContextualGrammar, from_nltk
from grammar_torch.grammar.models import sparse
from grammar_torch.runtime.devices import placed
from tests.grammar.examples import ENGLISH, ENGLISH_SENTENCES
from tests.grammar.models.neural.small import SHARED_RULES, small
from tests.grammar.prediction import oracle
from tests.stand_in import DEVICE, stand_in

ABC = Vocabulary(["a", "b", "c"])
SENTENCES = [list("abcab"), list("c"), list("bba")]


@pytest.fixture(params=["as a table", "as a list", "as a long list"])
def layout(request, monkeypatch):
    """Each way in which a written grammar's rules are held and solved."""
    if request.param != "as a table":
        monkeypatch.setattr(sparse, "MAX_DENSE_SYMBOLS", 0)
    if request.param == "as a long list":
        monkeypatch.setattr(totals, "_MOST_SOLVED_AT_ONCE", 0)
        monkeypatch.setattr(totals, "_PLAIN_STEPS", 300)


def scores(grammar, sentences, **options):
    with torch.no_grad():
        return grammar.prefix_log_probabilities(*grammar.encode(sentences), **options)


def table(binary_share, dtype=torch.float64):
    """With more than half of each symbol's weight on binary rules, derivations may not end."""
    grammar = PCFG.random(ABC, 3, any_start=True).to(dtype)
    grammar.rules.data += math.log(binary_share / (1 - binary_share))
    return grammar


def of_kind(kind, dtype=torch.float64):
    shares = {"table": 0.3, "endless table": 0.7, "critical table": 0.5}
    if kind in shares:
        return table(shares[kind], dtype)
    if kind == "written":
        rules = "S -> S S [0.6] | T [0.2] | 'a' S 'b' [0.2]\nT -> S [0.1] | 'a' [0.3] | W [0.6]"
        return from_nltk(f"{rules}\nW -> 'b' [0.5] | 'c' [0.5]").to(dtype)
    return small(kind).to(dtype)


KINDS = ["table", "endless table", "written", *SHARED_RULES]


@pytest.mark.parametrize("p", [0.1, 0.49, 0.5, 0.500001, 0.51, 0.9])
def test_left_recursion_and_endless_derivations_have_their_closed_form(p, layout):
    found = scores(from_nltk(oracle.branching(p)), [["a"] * 9])
    expected = [oracle.at_least(p, length) for length in range(10)]
    assert found.prefixes[0].exp().tolist() == pytest.approx(expected, rel=1e-8)
    assert found.sentences.exp().item() == pytest.approx(oracle.exactly(p, 9), rel=1e-8)


def test_a_critical_table_in_float32_is_not_thrown_by_its_rounding():
    # Every symbol branches with probability one half, so lengths fall as under `branching`.
    for seed in range(5):
        grammar = PCFG.random(Vocabulary(["a"]), 4, seed=seed)
        expected = [oracle.at_least(0.5, length) for length in range(9)]
        found = scores(grammar, [["a"] * 8]).prefixes[0]
        assert found.exp().tolist() == pytest.approx(expected, abs=1e-6)


def test_one_critical_symbol_over_another():
    grammar = from_nltk("S -> S S [0.5] | T 'b' 'b' [0.5]\nT -> T T [0.5] | 'a' [0.5]")
    found = scores(grammar, [["a"] * 5]).prefixes[0].exp().tolist()
    assert found == pytest.approx([oracle.at_least(0.5, n) for n in range(6)], rel=1e-9)


def test_a_unary_cycle_under_left_recursion(layout):
    grammar = from_nltk("S -> T [0.5] | 'a' [0.5]\nT -> S [0.4] | S 'b' [0.6]")
    more = 0.5 * 0.6 / (1 - 0.5 * 0.4)
    found = scores(grammar, [list("abbb")])
    assert found.prefixes[0].exp().tolist() == pytest.approx([1, 1, more, more**2, more**3])
    assert found.sentences.exp().item() == pytest.approx(more**3 * (1 - more))


def test_weight_lost_to_symbols_that_derive_nothing_is_conditioned_away(layout):
    grammar = from_nltk("S -> 'a' 'b' [0.2] | 'a' 'c' [0.3] | 'a' D [0.5]\nD -> D 'b' [1.0]")
    found = scores(grammar, [["a", "b"]])
    assert found.prefixes[0].exp().tolist() == pytest.approx([1, 1, 0.4])


@pytest.mark.parametrize("text", [oracle.FINITE, oracle.FINITE.replace("[0.45]", "[0.457]")])
def test_every_prefix_of_a_finite_language(text, layout):
    grammar = from_nltk(text)
    expected = oracle.every_prefix(grammar.productions())
    sentences = [prefix[:-1] for prefix in expected if None in prefix]
    found = scores(grammar, sentences)
    for words, row, whole in zip(sentences, *(part.exp().tolist() for part in found), strict=True):
        assert row == pytest.approx([expected[words[:end]] for end in range(len(row))], rel=1e-9)
        assert whole == pytest.approx(expected[(*words, None)], rel=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@torch.no_grad()
def test_every_kind_agrees_with_intersecting_an_automaton(kind):
    grammar = of_kind(kind)
    emissions, rules, root = grammar(torch.arange(3)[None], torch.tensor([3]))
    rules = rules.to_dense() if isinstance(rules, LowRankRules) else rules
    found = scores(grammar, SENTENCES).prefixes.exp()
    for words, row in zip(SENTENCES, found.tolist(), strict=True):
        ids = grammar.vocabulary.encode(words)
        for end in {1, len(ids) // 2 + 1, len(ids)}:
            expected = oracle.by_fixed_point(emissions[0], rules, root, ids[:end])
            assert row[end] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("kind", ["low-rank", "simple"])
def test_factors_are_never_multiplied_out(kind, monkeypatch):
    monkeypatch.delattr(LowRankRules, "to_dense")
    assert scores(small(kind), SENTENCES).prefixes.isfinite().all()


@torch.no_grad()
def test_the_compound_pcfg_takes_a_vector_for_all_sentences_or_for_each():
    grammar, latent = small("compound").double(), torch.tensor([[-2.0], [0.0], [3.0]]).double()
    each = scores(grammar, SENTENCES, latent=latent).prefixes
    for row, words in enumerate(SENTENCES):
        weights = [part[0] for part in grammar.given(latent[row, None], torch.arange(3)[None])]
        expected = oracle.by_fixed_point(*weights, ABC.encode(words))
        assert each[row, -1].exp().item() == pytest.approx(expected, rel=1e-7)
        torch.testing.assert_close(
            scores(grammar, SENTENCES, latent=latent[row])[0][row], each[row]
        )
    with pytest.warns(GrammarTorchWarning, match="the vector 0"):
        torch.testing.assert_close(scores(grammar, SENTENCES).prefixes[1], each[1])
    with pytest.raises(GrammarError, match=r"shape \[2, 1\]. Give \[1\], or \[3, 1\]"):
        scores(grammar, SENTENCES, latent=latent[:2])
    with pytest.raises(GrammarError, match="has no latent vector"):
        scores(small("neural"), SENTENCES, latent=latent)


def test_genlm_grammar_agrees():
    from benchmarks.peers import load_genlm
    from benchmarks.surprisal import for_genlm, peer_log_probabilities

    grammar = from_nltk(ENGLISH)
    peer = load_genlm().EarleyLM(for_genlm(grammar))
    for words, found in zip(ENGLISH_SENTENCES, grammar.surprisal(ENGLISH_SENTENCES), strict=True):
        expected = [-nats / math.log(2) for nats in peer_log_probabilities(peer, words)]
        assert [*found.surprisal, found.end] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", ["table", "critical table", *SHARED_RULES])
def test_two_hundred_tokens_in_float32(kind):
    grammar = of_kind(kind, torch.float32)
    ids = torch.randint(3, (200,), generator=torch.Generator().manual_seed(0))
    words = [ABC.tokens[number] for number in ids]
    (found,), (log_probability,) = grammar.surprisal([words]), grammar.log_probabilities([words])
    assert -found.total * math.log(2) == pytest.approx(log_probability.item(), rel=1e-6)
    following = grammar.next_token(words[:-1])
    assert following.log_probabilities.exp().sum().item() == pytest.approx(1, abs=1e-6)
    assert following.probability(words[-1]) == pytest.approx(2 ** -found.surprisal[-1], abs=1e-6)


@pytest.mark.parametrize("few_summands", [0, 2**14])
def test_a_reading_far_below_the_least_float_can_still_win(few_summands, monkeypatch):
    monkeypatch.setattr(semirings, "_FEW_SUMMANDS", few_summands)
    grammar = from_nltk("""
        S -> L 'x' [0.5] | R 'y' [0.5]
        L -> 'a' L [0.5] | 'a' [0.5]
        R -> 'a' R [0.000000000000000000000000000001] | 'a' [1.0]
    """)
    words, expected = ["a"] * 14 + ["y"], math.log(0.5) + 13 * math.log(1e-30)
    found = grammar.prefix_log_probabilities(*grammar.encode([words, ["x", "a"]])).prefixes
    assert found[0, -1].item() == pytest.approx(expected)
    assert found[1, 1:].isneginf().all()
    assert scores(grammar, [words]).sentences.item() == pytest.approx(expected)
    assert grammar.prefix_state(words[:9]).advance("y").log_probability == pytest.approx(
        math.log(0.5) + 8 * math.log(1e-30)
    )
    (uses,) = torch.autograd.grad(found[0, -1], grammar.log_weights)
    assert uses.isfinite().all() and uses.max().item() == pytest.approx(13)


@pytest.mark.parametrize("kind", ["endless table", "low-rank"])
def test_a_device_without_float64_gets_the_same(kind):
    # The first is too unlikely for real numbers in float32.
    grammar, sentences = of_kind(kind, torch.float32), [list("abc") * 20, list("ba")]
    expected = scores(grammar, sentences)
    with stand_in(float64=False):
        found = [part.cpu() for part in scores(placed(grammar, DEVICE), sentences)]
    for ours, theirs in zip(found, expected, strict=True):
        torch.testing.assert_close(ours, theirs.float(), rtol=1e-5, atol=1e-5)


class Scores(torch.nn.Module):
    def __init__(self, grammar):
        super().__init__()
        self.grammar = grammar

    def forward(self, **options):
        return self.grammar.prefix_log_probabilities(*self.grammar.encode(SENTENCES), **options)


def check_gradients(grammar, check=torch.autograd.gradcheck):
    module = Scores(grammar)
    names, values = zip(*module.named_parameters(), strict=True)

    def function(*parameters):
        return tuple(functional_call(module, dict(zip(names, parameters, strict=True))))

    leaves = [value.detach().requires_grad_() for value in values]
    assert check(function, leaves, atol=1e-8, rtol=1e-5, fast_mode=True)


@pytest.mark.parametrize("kind", ["table", "endless table", *SHARED_RULES])
def test_gradcheck(kind):
    check_gradients(of_kind(kind))


@pytest.mark.parametrize("start", ["S S [0.6] | T [0.4]", "S S [0.2] | T [0.795]"])
def test_gradcheck_of_written_rules(start, layout):
    rules = "T -> W [0.7] | W S 'b' [0.1] | W 'a' 'b' [0.1] | S [0.1]"
    check_gradients(from_nltk(f"S -> {start}\n{rules}\nW -> 'a' [0.2] | 'b' [0.5] | 'c' [0.295]"))


@pytest.mark.parametrize("kind", ["table", "endless table"])
def test_second_derivatives(kind):
    check_gradients(of_kind(kind), torch.autograd.gradgradcheck)


def test_gradcheck_of_the_latent_vector():
    module = Scores(small("compound").double())
    latent = torch.tensor([[-1.0], [0.5], [2.0]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda z: tuple(module(latent=z)), latent, fast_mode=True)


def test_an_impossible_prefix_disturbs_neither_its_batch_nor_the_gradients(layout):
    grammar = from_nltk(ENGLISH)
    batch = [["kim", "the", "fish"], ["kim", "saw", "fish"], ["kim", "zebra", "saw"]]
    prefixes, sentences = grammar.prefix_log_probabilities(*grammar.encode(batch))
    assert prefixes[::2, :2].isfinite().all() and prefixes[::2, 2:].isneginf().all()
    alone = grammar.prefix_log_probabilities(*grammar.encode(batch[1:2])).prefixes
    (together,) = torch.autograd.grad(prefixes[:, -1].sum() + sentences[0], grammar.log_weights)
    torch.testing.assert_close(together, *torch.autograd.grad(alone[0, -1], grammar.log_weights))


def test_what_is_no_language_model_is_refused_with_the_reason():
    conditional, endless, broken = table(0.3), table(0.3), table(0.3)
    conditional.is_language_model = False
    endless.emissions.data.fill_(-math.inf)
    broken.rules.data[0, 0, 0] = math.nan
    for grammar, reason in [
        (conditional, "trained conditionally"),
        (ContextualGrammar(ABC, 2, embedding=2, hidden=2), "later tokens included"),
        (from_nltk("S -> S S [0.504] | 'a' [0.504]"), "add up to infinity"),
        (endless, "ever ends"),
        (broken, "NaN"),
    ]:
        with pytest.raises(GrammarError, match=reason):
            grammar.surprisal([["a"]])
        with pytest.raises(GrammarError, match=reason):
            grammar.next_token()


def test_tokens_that_are_not_a_batch_of_ids_are_refused():
    with pytest.raises(ChartError, match=r"as from grammar\.encode"):
        table(0.3).prefix_log_probabilities([["a"]], [1])
    with pytest.raises(ChartError, match=r"lengths\[0\] is 3"):
        table(0.3).prefix_log_probabilities(torch.tensor([[0, 1]]), torch.tensor([3]))


def test_the_closure_of_many_symbols_is_the_inverse_with_its_zeros_exact():
    steps = torch.rand(151, 151, generator=torch.Generator().manual_seed(0)).double()
    steps[100:, :100] = 0
    steps *= 0.99 / steps.sum(1, keepdim=True)
    found = closure(steps)
    torch.testing.assert_close(found, (torch.eye(151) - steps).inverse())
    assert not found[100:, :100].any()


def test_a_batch_may_come_as_users_hold_it():
    grammar = from_nltk("S -> S 'a' [0.5] | 'b' [0.5]")
    tokens, lengths = grammar.encode([list("baa"), list("b")])
    padded = tokens.masked_fill(torch.arange(3) >= lengths[:, None], -100)
    for batch in (padded, lengths), (padded.numpy(), lengths.numpy()), (tokens.byte(), [3, 1]):
        found = grammar.prefix_log_probabilities(*batch).prefixes.exp().flatten().tolist()
        assert found == pytest.approx([1, 1, 0.5, 0.25, 1, 1, 1, 1])
    prefixes, sentences = grammar.prefix_log_probabilities(tokens[:0], lengths[:0])
    assert prefixes.shape == (0, 4) and sentences.shape == (0,)


@pytest.mark.parametrize("number", [-2, 2])
def test_an_id_outside_the_vocabulary_is_refused_by_its_place(number):
    grammar = from_nltk("S -> S 'a' [0.5] | 'b' [0.5]")
    with pytest.raises(ChartError, match=rf"tokens\[1, 0\] is {number}: expected an id below 2"):
        grammar.prefix_log_probabilities(torch.tensor([[0], [number]]), [1, 1])
