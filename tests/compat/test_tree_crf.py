"""`compat.TreeCRF` and its algorithm against torch-struct's."""

import math

import pytest
import torch
import torch_struct

from grammar_torch import compat
from grammar_torch.errors import ChartError
from tests.chart.oracle import assert_close
from tests.compat.peers import assert_agree

pytestmark = pytest.mark.filterwarnings("ignore:.*arg_constraints")
LENGTHS = torch.tensor([5, 1, 2, 4])


def scores(seed=0, labels=3):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(4, 5, 5, labels, dtype=torch.float64, generator=generator)


def other(crf):
    return type(crf)(scores(1), LENGTHS)


@pytest.mark.parametrize(
    "query",
    [
        lambda d: d.partition,
        lambda d: d.max,
        lambda d: d.entropy,
        lambda d: d.marginals,
        lambda d: d.argmax,
        lambda d: d.mode,
        lambda d: d.count.detach(),
        lambda d: d.kmax(3),
        lambda d: d.topk(3),
        lambda d: d.kl(other(d)),
        lambda d: d.cross_entropy(other(d)),
        lambda d: d.log_prob(other(d).argmax.detach()),
        lambda d: d.log_prob(other(d).topk(2).detach().bool()),
        lambda d: d.log_prob(d.marginals),
        lambda d: d.struct.from_parts(d.argmax)[0],
        lambda d: d.from_event(d.to_event(d.argmax, None))[0],
        lambda d: d._struct().score(d.log_potentials, other(d).argmax.detach()),
    ],
)
def test_queries_and_their_gradients_equal_torch_structs(query):
    assert_agree(lambda module, x: query(module.TreeCRF(x, lengths=LENGTHS)), [scores()])


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize("method", ["sum", "marginals"])
@pytest.mark.parametrize(
    "semiring", [compat.LogSemiring, compat.MaxSemiring, compat.KMaxSemiring(2)]
)
def test_the_algorithm_equals_torch_structs(semiring, method, raw):
    def run(module, x):
        return getattr(module.CKY_CRF(semiring), method)(x, LENGTHS, _raw=raw)

    assert_agree(run, [scores()])


@pytest.mark.parametrize(
    "run",
    [
        lambda m, x: m.CKY_CRF(m.StdSemiring).sum(x.exp(), LENGTHS).detach(),
        lambda m, x: m.CKY_CRF(m.EntropySemiring).sum(x, LENGTHS, _raw=True),
        lambda m, x: m.CKY_CRF(m.EntropySemiring).marginals(x, LENGTHS),
        lambda m, x: m.CKY_CRF(m.KLDivergenceSemiring).sum([x, scores(1)], LENGTHS, _raw=True),
        lambda m, x: m.CKY_CRF(m.CrossEntropySemiring).sum([x, scores(1)], LENGTHS),
        lambda m, x: m.CKY_CRF(m.SparseMaxSemiring).marginals(x, LENGTHS).detach(),
        lambda m, x: m.TreeCRF(x[..., :1]).argmax,
    ],
)
def test_other_semirings_equal_torch_structs(run):
    assert_agree(run, [scores()])


@pytest.mark.parametrize("draw", [lambda d: d.sample((1,))[0], lambda d: d.gumbel_crf(0.5)])
def test_copies_of_a_sentence_draw_from_its_marginals(draw):
    crf = compat.TreeCRF(scores()[:1], brackets=[[(1, 4)]])
    torch.manual_seed(0)
    copies = crf.expand([2000])
    trees = draw(copies)
    assert copies.log_prob(trees).isfinite().all()
    assert_close(trees.mean(0), crf.marginals[0], 0.04)


def test_brackets_are_fenceposts_and_bind_every_query():
    free = compat.TreeCRF(scores(), LENGTHS)
    bound = compat.TreeCRF(scores(), LENGTHS, brackets=[[(1, 4)], [], [], []])
    assert_close((bound.partition - free.partition)[0].exp(), free.marginals[0, 1, 3].sum())
    assert bound._struct(compat.MaxSemiring).marginals(scores(), LENGTHS)[0, 1, 3].sum() == 1
    crossing = compat.TreeCRF(scores(), LENGTHS, brackets=[[(0, 2)], [], [], []]).argmax
    assert bound.log_prob(crossing).isfinite().tolist() == [False, True, True, True]


def test_junk_outside_the_sentences_is_ignored_and_nan_inside_is_not():
    clean, junk = compat.TreeCRF(scores(), LENGTHS), scores()
    junk[:, 3, 0] = junk[1, :, 1:] = junk[0, 1, 2, 0] = math.nan
    crf = compat.TreeCRF(junk, LENGTHS)
    assert crf.max[0].isnan() and crf.partition[0].isnan()
    assert_close(crf.max[1:], clean.max[1:])
    assert_close(crf.log_prob(clean.argmax)[1:], (clean.max - clean.partition)[1:])


def test_a_rank_past_the_last_tree_has_no_probability():
    crf = compat.TreeCRF(scores(labels=1) - 9, LENGTHS)
    assert crf.log_prob(crf.topk(2))[1].isfinite().tolist() == [True, False, False, True]


def test_misuse_is_named():
    with pytest.raises(ChartError, match=r"log_potentials has shape \[2, 4, 4\]"):
        compat.TreeCRF(torch.zeros(2, 4, 4))
    with pytest.raises(ChartError, match=r"value has shape \[4, 6, 6, 3\]"):
        compat.TreeCRF(scores()).log_prob(torch.zeros(4, 6, 6, 3))
    with pytest.raises(ChartError, match="other is"):
        compat.TreeCRF(scores()).kl(torch_struct.TreeCRF(scores()))
    with pytest.raises(ChartError, match="StdSemiring"):
        compat.CKY_CRF(compat.StdSemiring).marginals(scores())
    assert not hasattr(compat, "NoSuchSemiring")
