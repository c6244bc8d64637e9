"""A corpus under one grammar, against the equations of the 1992 paper written out."""

import itertools
import math
import random

import pytest
import torch

import grammar_torch as gt
from grammar_torch.chart import corpus_plan, crossing_counts, length_batches, plan_batches
from grammar_torch.errors import LimitError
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
