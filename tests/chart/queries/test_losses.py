"""The losses of a span CRF, against a list of every derivation and against benepar."""

import itertools
import math
from dataclasses import replace

import pytest
import torch

import grammar_torch as gt
from benchmarks.peers import load_alone
from grammar_torch.errors import ChartError
from tests.stand_in import DEVICE, stand_in

CODEC = gt.TreeCodec(["", "NP", "S", "S+VP"])
ANY, NONE = {1, 2, 3}, {0}


def case(length, brackets, known, otherwise=None, **fields):
    """A sentence, the labels that its annotated spans may bear, and those of the other spans."""
    return gt.Sentence(tuple("abcd"[:length]), None, brackets, **fields), known, otherwise


CASES = [
    case(4, [(0, 4, "S"), (0, 1, "NP")], {(0, 4): {2}, (0, 1): {1}}, NONE),
    case(3, [(0, 3, "S"), (0, 3, "VP"), (1, 3, "NEW")], {(0, 3): {3}, (1, 3): ANY}, NONE),
    case(4, [(1, 3, "S")], {(1, 3): {2, 3}}),
    case(4, [(0, 4), (2, 4)], {(0, 4): ANY, (2, 4): ANY}),
    case(3, [(0, 3, "NP")], {(0, 3): {1}}, is_full_tree=False),
    case(4, [(0, 2, "NP")], {(0, 2): {1}, (2, 4): NONE}, non_phrases=[(2, 4), (1, 3)]),
    case(2, [], {}),
    case(1, [(0, 1, "NP")], {(0, 1): {1}}, NONE),
]
SENTENCES = [sentence for sentence, *_ in CASES]
LOSSES = {
    "crf": (lambda crf, targets: crf.loss(targets), torch.logsumexp, 0),
    "softmax-margin": (lambda crf, targets: crf.loss(targets, cost=0.7), torch.logsumexp, 0.7),
    "margin": (lambda crf, targets: crf.margin_loss(targets), torch.amax, 1),
    "wide margin": (lambda crf, targets: crf.margin_loss(targets, cost=3), torch.amax, 3),
}
each_loss = pytest.mark.parametrize("name", LOSSES)


def shapes(i, j):
    below = [a + b for k in range(i + 1, j) for a in shapes(i, k) for b in shapes(k, j)]
    return [[(i, j), *rest] for rest in below or [[]]]


def by_enumeration(scores, sentence, known, otherwise, total, cost, banned=None):
    phrases = [span for span, labels in known.items() if labels != NONE]
    labellings = torch.tensor(list(itertools.product(range(4), repeat=2 * len(sentence) - 1)))
    rivals, agreeing = [], []
    for shape in shapes(0, len(sentence)):
        if banned in shape:
            continue
        weight = wrong = 0
        for (i, j), labels in zip(shape, labellings.T, strict=True):
            crosses = any(i < k < j < m or k < i < m < j for k, m in phrases)
            right = NONE if crosses else known.get((i, j), otherwise or ANY | NONE)
            weight = weight + scores[i, j, labels]
            wrong = wrong + (~torch.isin(labels, torch.tensor(list(right)))).double()
        rivals.append(weight + cost * wrong)
        if set(phrases) <= set(shape):
            agreeing.append(weight[wrong == 0])
    return total(torch.cat(rivals), 0) - total(torch.cat(agreeing), 0)


def random_scores(batch, padded=5):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(batch, padded + 1, padded + 1, 4, generator=generator).double()


@each_loss
def test_a_mixed_batch_agrees_with_enumeration_in_value_and_gradient(name, device):
    loss, total, cost = LOSSES[name]
    targets, scores = CODEC.encode(SENTENCES), random_scores(len(CASES)).requires_grad_()
    is_span = gt.bracket_mask([()] * len(CASES), targets.lengths, 5)[..., None]
    padded = scores.where(is_span, torch.nan).to(device)
    found = loss(gt.TreeCRF(padded, targets.lengths, empty_label=0), targets).cpu()
    wanted = torch.stack([by_enumeration(scores[b], *c, total, cost) for b, c in enumerate(CASES)])
    torch.testing.assert_close(found, wanted)
    weights = torch.arange(1.0, len(CASES) + 1).double()
    torch.testing.assert_close(
        *(torch.autograd.grad(each, scores, weights) for each in (found, wanted))
    )


@each_loss
def test_the_distributions_own_mask_holds_and_an_impossible_target_costs_inf(name):
    loss, total, cost = LOSSES[name]
    targets, scores = CODEC.encode(SENTENCES[:3]), random_scores(3).requires_grad_()
    mask = torch.ones(3, 6, 6, dtype=torch.bool)
    mask[:, 1, 3] = False
    found = loss(gt.TreeCRF(scores, targets.lengths, mask=mask), targets)
    found.sum().backward()
    torch.testing.assert_close(found[0], by_enumeration(scores[0], *CASES[0], total, cost, (1, 3)))
    assert found[1:].tolist() == [math.inf] * 2
    assert scores.grad[0].isfinite().all() and not scores.grad[1:].any()


@each_loss
def test_nan_shows_in_its_own_sentence_and_a_huge_shared_offset_changes_nothing(name):
    loss, targets, scores = LOSSES[name][0], CODEC.encode(SENTENCES[:2]), random_scores(2)
    plain = loss(gt.TreeCRF(scores, targets.lengths), targets)
    shifted = loss(gt.TreeCRF(scores - 1e11, targets.lengths), targets)
    torch.testing.assert_close(shifted, plain, atol=1e-3, rtol=0)
    scores[0, 1, 3, 2] = torch.nan
    found = loss(gt.TreeCRF(scores, targets.lengths), targets)
    assert found[0].isnan() and found[1] == plain[1]


@each_loss
def test_under_autocast_torch_func_and_an_empty_batch(name):
    targets, scores = CODEC.encode(SENTENCES), random_scores(len(CASES)).requires_grad_()

    def loss(scores):
        return LOSSES[name][0](gt.TreeCRF(scores, targets.lengths), targets).sum()

    torch.testing.assert_close(
        torch.func.grad(loss)(scores), *torch.autograd.grad(loss(scores), scores)
    )
    with torch.autocast("cpu"):
        assert loss(scores.bfloat16()) == loss(scores.bfloat16().float())
    assert LOSSES[name][0](gt.TreeCRF(scores[:0]), CODEC.encode([])).shape == (0,)


def test_the_crf_loss_has_second_derivatives():
    targets = CODEC.encode(SENTENCES[1:3])
    assert torch.autograd.gradgradcheck(
        lambda scores: gt.TreeCRF(scores, targets.lengths).loss(targets, cost=0.5),
        random_scores(2, 4).requires_grad_(),
        fast_mode=True,
    )


@pytest.mark.filterwarnings("ignore:.*arg_constraints")
@pytest.mark.parametrize("roots_are_phrases", [True, False])
def test_the_margin_loss_is_benepars(roots_are_phrases):
    benepar = load_alone("benepar.decode_chart")
    trees = gt.toy_treebank(40).filter_length(max_length=12)[:6]
    codec = gt.TreeCodec.from_corpus(trees)
    targets, longest = codec.encode(trees), max(map(len, trees))
    gold = torch.full((6, longest, longest), -100)
    for chart, tree, spans in zip(gold, trees, targets.spans, strict=True):
        chart[: len(tree), : len(tree)] = -100 * torch.ones(len(tree), len(tree)).tril(-1)
        for i, j, label in spans:
            chart[i, j - 1] = label
    torch.manual_seed(0)
    logits = torch.randn(6, longest, longest, len(codec))
    logits[..., 0] += 1.5
    logits.requires_grad_()
    theirs = benepar.SpanClassificationMarginLoss(roots_are_phrases, "none")(logits, gold)

    scores = torch.nn.functional.pad(logits - logits[..., :1], (0, 0, 1, 0, 0, 1))
    if roots_are_phrases:
        scores[torch.arange(6), 0, targets.lengths, 0] = -torch.inf
    ours = gt.TreeCRF(scores, targets.lengths, empty_label=0).margin_loss(targets)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(
        *(torch.autograd.grad(each.sum(), logits) for each in (ours, theirs))
    )


def test_a_tree_that_wins_by_the_margin_has_no_loss_and_no_gradient():
    targets = CODEC.encode([replace(SENTENCES[0], is_full_tree=True)])
    scores = torch.full((1, 5, 5, 4), -2.0)
    scores[..., 0], scores[0, 0, 4, 2], scores[0, 0, 1, 1] = 0, 2, 2
    loss = gt.TreeCRF(scores.requires_grad_()).margin_loss(targets)
    assert loss == 0 and not torch.autograd.grad(loss, scores)[0].any()


def test_targets_that_do_not_fit_are_refused_with_the_cure():
    targets, scores = CODEC.encode(SENTENCES[:2]), random_scores(2)
    for crf, given, cost, message in [
        (gt.TreeCRF(scores), targets, 1, "give their lengths"),
        (gt.TreeCRF(scores[..., :3], [4, 3]), targets, 1, r"len\(codec.labels\)"),
        (gt.TreeCRF(scores, [4, 3], empty_label=1), targets, 1, "expected 0"),
        (gt.TreeCRF(scores, [4, 3]), targets.spans, 1, "TreeCodec.encode"),
        (gt.TreeCRF(scores, [4, 3]), targets, -1, "cost is -1"),
    ]:
        for loss in crf.loss, crf.margin_loss:
            with pytest.raises(ChartError, match=message):
                loss(given, cost=cost)


@each_loss
@pytest.mark.chooses_its_back_end
def test_on_a_device_targets_may_be_there_or_on_the_host(name):
    loss, targets, scores = LOSSES[name][0], CODEC.encode(SENTENCES), random_scores(8).float()
    wanted = loss(gt.TreeCRF(scores, targets.lengths), targets)
    with stand_in(float64=False):
        for given in targets, targets.to(DEVICE):
            found = loss(gt.TreeCRF(scores.to(DEVICE).requires_grad_(), given.lengths), given)
            found.sum().backward()
            torch.testing.assert_close(found.detach().cpu(), wanted)
