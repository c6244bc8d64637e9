"""A corpus under one grammar, against the equations of the 1992 paper written out."""

import itertools
import math
import pickle
import random
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch

import grammar_torch as gt
from grammar_torch.chart import corpus_plan, crossing_counts, length_batches, plan_batches
from grammar_torch.chart.schedule import packed
from grammar_torch.errors import ChartError, LimitError
from tests.chart.oracle import assert_close, crosses, random_brackets

SYMBOLS, WORDS = 3, 2


def random_grammar(device="cpu"):
    generator = torch.Generator().manual_seed(0)
    shapes = (WORDS, SYMBOLS), (SYMBOLS,) * 3, (SYMBOLS,)
    tensors = [torch.randn(shape, dtype=torch.float64, generator=generator) for shape in shapes]
    return [tensor.to(device).requires_grad_() for tensor in tensors]


def random_corpus(lengths, share):
    chance = random.Random(0)
    tokens = [[chance.randrange(WORDS) for _ in range(length)] for length in lengths]
    return tokens, [random_brackets(length, chance, share) for length in lengths]


def explicit_inside_outside(tokens, brackets, emissions, rules, root):
    """log Z and the expected counts, with no gradient anywhere."""
    lexical, binary, start = (tensor.detach().cpu().exp() for tensor in (emissions, rules, root))
    n = len(tokens)
    spans = sorted(itertools.combinations(range(n + 1), 2), key=lambda span: span[1] - span[0])
    valid = [span for span in spans if not any(crosses(span, other) for other in brackets)]
    inside, outside = torch.zeros(2, n + 1, n + 1, SYMBOLS, dtype=torch.float64)
    for i, k in valid:
        inside[i, k] = torch.einsum("pqr,jq,jr->p", binary, inside[i], inside[:, k])
        if k == i + 1:
            inside[i, k] = lexical[tokens[i]]
    for i, k in reversed(valid):
        as_left = torch.einsum("qpr,jq,jr->p", binary, outside[i], inside[k])
        as_right = torch.einsum("qrp,jq,jr->p", binary, outside[:, k], inside[:, i])
        outside[i, k] = start if (i, k) == (0, n) else as_left + as_right
    z = start @ inside[0, n]
    word_counts = torch.zeros_like(lexical)
    for i, token in enumerate(tokens):
        word_counts[token] += lexical[token] * outside[i, i + 1]
    rule_counts = binary * torch.einsum("ikp,ijq,jkr->pqr", outside, inside, inside)
    return math.log(z), word_counts / z, rule_counts / z, start * inside[0, n] / z


@pytest.mark.parametrize("share", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("batch_budget", [2**24, 30])
@pytest.mark.parametrize("lengths", [[11, 1, 2, 11, 5, 2, 18, 19, 5, 1], [1, 1]])
def test_counts_equal_the_outside_equations(lengths, batch_budget, share, device, monkeypatch):
    monkeypatch.setattr(corpus_plan, "_LISTED_BATCH", batch_budget)
    (tokens, brackets), grammar = random_corpus(lengths, share), random_grammar(device)
    log_z = grammar[0].new_zeros(len(tokens))
    for batch in plan_batches(tokens, brackets, SYMBOLS):
        batch = batch.to(device)
        log_z = log_z.index_add(0, batch.sentences, batch.log_partition(*grammar))
    expected = [
        explicit_inside_outside(*each, *grammar) for each in zip(tokens, brackets, strict=True)
    ]
    expected_log_z, *expected_counts = zip(*expected, strict=True)
    assert_close(log_z, expected_log_z)
    for counts, by_sentence in zip(
        torch.autograd.grad(log_z.sum(), grammar), expected_counts, strict=True
    ):
        assert_close(counts, sum(by_sentence))


@pytest.mark.parametrize("share", [0.0, 0.5])
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1,), (2,), (0, 2, 2, 2)])
def test_results_do_not_depend_on_batching_order_or_padding(order, share):
    (tokens, brackets), (emissions, rules, root) = (
        random_corpus([1, 2, 11], share),
        random_grammar(),
    )
    padded = torch.tensor([(tokens[k] + [0] * 13)[:13] for k in order])
    lengths, spans = [len(tokens[k]) for k in order], [brackets[k] for k in order]
    expected = [
        explicit_inside_outside(tokens[k], brackets[k], emissions, rules, root)[0] for k in order
    ]
    for restriction in {"brackets": spans}, {"mask": gt.bracket_mask(spans, lengths, 13)}:
        dist = gt.ParseDistribution(emissions[padded], rules, root, lengths, **restriction)
        assert_close(dist.log_partition, expected)


def test_a_full_bracketing_costs_one_split_a_word_and_repeats_cost_nothing():
    tokens, brackets = list(range(2000)), [(start, 2000) for start in range(1999)]
    (batch,) = plan_batches([tokens] * 3, [brackets] * 3, SYMBOLS)
    assert batch.cells == batch.schedule.splits == 1999


def test_a_token_that_nothing_emits_makes_its_sentence_impossible():
    (batch,) = plan_batches([[0, -1, 1], [0, 1]], None, SYMBOLS)
    grammar = random_grammar()
    log_z = batch.log_partition(*grammar)
    assert log_z.isfinite().tolist() == [False, True]
    assert_close(torch.autograd.grad(log_z.sum(), grammar[0])[0].sum(), 2)


def test_length_batches_hold_each_sentence_once_and_refuse_the_impossible():
    lengths = [random.Random(k).randint(1, 80) for k in range(500)]
    assert sorted(itertools.chain(*length_batches(lengths, 30))) == list(range(500))
    with pytest.raises(LimitError, match=r"100,000 tokens.*--max-length"):
        length_batches([100_000], 15)


def test_crossing_counts_allow_conflicts():
    brackets = [(0, 3), (1, 4), (2, 6), (4, 5)]
    counts = crossing_counts([brackets], [7])[0]
    for span in itertools.combinations(range(8), 2):
        assert counts[span] == sum(crosses(span, bracket) for bracket in brackets)


def subtrees(tokens, spans):
    """The sentence and each of its brackets, as nested tuples of tokens."""
    found = []

    def tree(start, end):
        children, at = [], start
        while at < end:
            inner = [j for i, j in spans if i == at and j <= end and 1 < j - i < end - start]
            children.append(tree(at, max(inner)) if inner else tokens[at])
            at = max(inner, default=at + 1)
        found.append(tuple(children))
        return found[-1]

    tree(0, len(tokens))
    return found


@pytest.mark.parametrize("most", [0, 7, 100, 1000])
def test_a_batch_ends_once_its_distinct_subtrees_pass_the_budget(most, monkeypatch):
    monkeypatch.setattr(corpus_plan, "_LISTED_BATCH", most * SYMBOLS)
    monkeypatch.setattr(packed, "_SENTENCES_AT_ONCE", 37)
    tokens, brackets = random_corpus([1 + k * 7 % 9 for k in range(400)], 0.6)
    expected, seen = [[]], set()
    for k, sentence in enumerate(zip(tokens, brackets, strict=True)):
        expected[-1].append(k)
        seen.update(subtrees(*sentence))
        if sum(math.comb(len(tree) + 1, 3) for tree in seen) > most:
            expected, seen = [*expected, []], set()
    batches = plan_batches(tokens, brackets, SYMBOLS)
    assert [batch.sentences.tolist() for batch in batches] == list(filter(None, expected))


@pytest.mark.parametrize(
    "given",
    [
        [[(1, 3, "A"), (0, 4), (2, 3), (0, 3), (1, 3, "B")], []],
        [[[0, 3], [1, 3], [-1, -1]], None],
        torch.tensor([[[1, 3], [0, 3]], [[-1, -1], [-1, -1]]]),
        [{(0, 3), (1, 3)}, ()],
    ],
)
def test_every_form_of_brackets_gives_the_same_plan(given):
    (batch,) = plan_batches([[0, 1, 0, 1], [1]], given, SYMBOLS)
    assert list(batch.planner.brackets) == [[(0, 3), (1, 3)], []]
    assert (batch.cells, batch.lengths.tolist()) == (3, [4, 1])


@pytest.mark.parametrize("bad", [(0, 2.0), (2, 2), (-1, 2), (3, 5), (0,), (0, 2**70), "02"])
def test_a_bad_bracket_is_refused_by_its_sentence(bad, monkeypatch):
    monkeypatch.setattr(packed, "_SENTENCES_AT_ONCE", 2)
    with pytest.raises(ChartError, match=r"brackets\[2\]"):
        plan_batches([[0] * 4] * 4, [[], [], [bad], []], SYMBOLS)


def test_brackets_are_refused_exactly_if_two_cross():
    for spans in itertools.combinations(itertools.combinations(range(6), 2), 3):
        is_crossed = any(crosses(*pair) for pair in itertools.combinations(spans, 2))
        with pytest.raises(ChartError, match="cross") if is_crossed else nullcontext():
            plan_batches([[0] * 5] * 2, [[(1, 3)], spans], SYMBOLS)


def test_the_definitions_schedule_is_made_once_and_only_on_demand(monkeypatch):
    made, schedule = [], corpus_plan._scheduled
    monkeypatch.setattr(corpus_plan, "_scheduled", lambda *a: made.append(a) or schedule(*a))
    monkeypatch.setenv("GRAMMAR_TORCH_BACKEND", "numba")
    batches = [each.to("cpu") for each in plan_batches([[0, 1, 1], [1] * 20], None, SYMBOLS)]
    by_kernels = [batch.log_partition(*random_grammar()) for batch in batches]
    assert [batch.lengths.tolist() for batch in batches] == [[3], [20]] and not made
    monkeypatch.setenv("GRAMMAR_TORCH_BACKEND", "torch")
    for batch, expected in zip(pickle.loads(pickle.dumps(batches)), by_kernels, strict=True):
        with torch.inference_mode():
            batch.log_partition(*random_grammar())
        log_z = replace(batch).log_partition(*random_grammar())
        log_z.sum().backward()
        assert_close(log_z, expected)
    assert len(made) == 2
