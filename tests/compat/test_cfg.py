import pytest
import torch
import torch_struct

from grammar_torch.compat import SentCFG, WordSpanSentCFG
from grammar_torch.errors import ChartError
from tests.chart.oracle import assert_close, enumerations, random_problem
from tests.compat.peers import assert_agree

pytestmark = pytest.mark.filterwarnings("ignore:.*arg_constraints")
LENGTHS = torch.tensor([6, 2, 5])


def potentials(seed=0):
    generator = torch.Generator().manual_seed(seed)
    shapes = (3, 6, 4), (3, 3, 7, 7), (3, 3)
    return [torch.randn(shape, dtype=torch.float64, generator=generator) for shape in shapes]


def both():
    return SentCFG(potentials(), LENGTHS), torch_struct.SentCFG(potentials(), LENGTHS)


def assert_same_parts(ours, theirs):
    for mine, other in zip(ours, theirs, strict=True):
        assert_close(mine, other.detach())


@pytest.mark.parametrize("query", ["partition", "max", "entropy"])
def test_totals_equal_torch_structs(query):
    ours, theirs = both()
    assert_close(getattr(ours, query), getattr(theirs, query).detach())


@pytest.mark.parametrize("query", ["marginals", "argmax", "mode"])
def test_parts_equal_torch_structs(query):
    ours, theirs = both()
    assert_same_parts(getattr(ours, query), getattr(theirs, query))


def test_k_best_equal_torch_structs():
    ours, theirs = both()
    assert_close(ours.kmax(3), theirs.kmax(3).detach())
    assert_same_parts(ours.topk(3), theirs.topk(3))


def test_gradients_equal_torch_structs():
    ours, theirs = both()
    for tensor in ours.log_potentials:
        tensor.requires_grad_()
    theirs.log_potentials = [tensor.requires_grad_() for tensor in theirs.log_potentials]
    gradients = [torch.autograd.grad(d.partition.sum(), d.log_potentials) for d in (ours, theirs)]
    assert_same_parts(*gradients)


def test_queries_that_raise_in_torch_struct_work():
    ours, other = SentCFG(potentials(), LENGTHS), SentCFG(potentials(1), LENGTHS)
    assert_close(ours.log_prob(ours.argmax), ours.max - ours.partition)
    assert_close(ours.kl(other), ours.cross_entropy(other) - ours.entropy)
    assert ours.count.tolist() == [42 * 3**5 * 4**6, 3 * 4**2, 14 * 3**4 * 4**5]
    torch.manual_seed(0)
    samples = ours.sample((3000,))
    for sampled, expected in zip(samples, ours.marginals, strict=True):
        assert_close(sampled.mean(0), expected, 0.05)
    assert_close(-ours.log_prob(samples).mean(0), ours.entropy, 0.03)


def test_brackets_rule_out_crossing_spans():
    spans = SentCFG(potentials(), LENGTHS, brackets=[[(1, 4)], [], []]).marginals.spans.sum(-1)
    assert_close(spans[0, 3 - 2, 1], 1.0)
    assert spans[0, 2 - 2, 0] == 0


def test_a_tree_that_crosses_the_brackets_has_no_probability():
    right = SentCFG(potentials(), LENGTHS, brackets=[[(1, 6)], [], []])
    left = SentCFG(potentials(), LENGTHS, brackets=[[(0, 2)], [], []])
    assert right.log_prob(left.argmax).isfinite().tolist() == [False, True, True]
    assert_close(right.log_prob(right.argmax), right.max - right.partition)


def test_gumbel_sample_is_a_tree_with_gradients():
    inputs = [tensor.requires_grad_() for tensor in potentials()]
    spans = SentCFG(inputs, LENGTHS).gumbel_crf().spans
    assert_close(spans.sum((1, 2, 3)), LENGTHS - 1)
    assert set(spans.detach().unique().tolist()) == {0.0, 1.0}
    (gradient,) = torch.autograd.grad(spans[:, 0].sum(), inputs[1])
    assert gradient.isfinite().all() and gradient.any()


def expanded(terms, rules, root):
    return terms, rules.expand(3, -1, -1, -1), root.expand(3, -1)


@pytest.mark.parametrize(
    "program",
    [
        lambda m, p: m.SentCFG(p, LENGTHS).marginals,
        lambda m, p: m.SentCFG(p, LENGTHS).max,
        lambda m, p: m.SentCFG(p, LENGTHS).entropy,
        lambda m, p: m.CKY().sum(p, LENGTHS),
        lambda m, p: m.CKY(m.MaxSemiring).marginals(p, lengths=LENGTHS),
        lambda m, p: m.CKY(m.LogSemiring).marginals(p, LENGTHS, _raw=True),
        lambda m, p: m.CKY(m.KMaxSemiring(2)).marginals(p, LENGTHS, _raw=True),
        lambda m, p: m.CKY(m.StdSemiring).sum([part.exp() for part in p], LENGTHS).detach().log(),
        lambda m, p: m.SentCFG(p, LENGTHS)._struct(m.MaxSemiring).sum(p, LENGTHS),
        lambda m, p: m.SentCFG(p)._struct().score(p, SentCFG(potentials(1), LENGTHS).argmax),
    ],
)
def test_programs_and_their_gradients_equal_torch_structs(program):
    assert_agree(lambda module, *given: program(module, given), potentials())


def test_expanded_rules_have_marginals_for_each_sentence():
    terms, rules, root = potentials()
    assert_agree(
        lambda module, *given: module.SentCFG(expanded(*given), LENGTHS).marginals,
        [terms, rules[0], root[0]],
    )
    broadcast = SentCFG((terms, rules[:1], root[:1]), LENGTHS, validate_args=False)
    assert_same_parts(
        broadcast.marginals, SentCFG(expanded(terms, rules[0], root[0]), LENGTHS).marginals
    )


@pytest.mark.parametrize("kind", [SentCFG, WordSpanSentCFG])
def test_parts_become_a_chart_and_come_back(kind):
    cfg = kind(potentials(), LENGTHS)
    tree = cfg.sample()
    for back, part in zip(cfg.to_event(*cfg.from_event(tree)), tree[:3], strict=True):
        assert_close(back, part)


@pytest.mark.parametrize(
    "draw",
    [
        lambda cfg: cfg.gumbel_crf(),
        lambda cfg: cfg.marginals_under(torch_struct.GumbelCRFSemiring(2.0)),
        lambda cfg: cfg.marginals_under(torch_struct.GumbelMaxSemiring(2.0)),
    ],
)
def test_gumbel_noise_is_each_sentences_own(draw):
    terms, rules, root = potentials()
    cfg = SentCFG((terms[:1, :4], rules[0], root[0]))
    torch.manual_seed(0)
    assert_close(draw(cfg.expand([2000])).spans.mean(0), cfg.marginals.spans[0], 0.04)


def test_half_precision_is_summed_in_float32():
    narrow = [(part - 9).bfloat16() for part in potentials()]
    half, full = SentCFG(narrow, LENGTHS), SentCFG([part.double() for part in narrow], LENGTHS)
    assert_close(half.log_prob(half.argmax), full.log_prob(full.argmax), 1e-4)


def test_one_token_has_no_derivation():
    cfg = SentCFG(potentials(), [1, 2, 1])
    assert cfg.partition.isinf().tolist() == cfg.log_prob(cfg.argmax).isinf().tolist() == [1, 0, 1]
    assert not any(part[0].any() for part in (*cfg.argmax, *cfg.marginals))


def test_the_plain_class_names_that_of_the_fork():
    with pytest.raises(ChartError, match="WordSpanSentCFG"):
        _ = SentCFG(potentials()).inside_im
    assert not hasattr(SentCFG(potentials()), "inside_im")


@pytest.mark.parametrize("layout", [(2, 1, 3), (1, 3, 4)])
def test_word_spans_are_counts_times_inside_scores(layout):
    nonterminals, emitters, _ = layout
    problem = random_problem(0, (4, 2, 3), layout, "per_sentence", "brackets")
    problem.root = problem.root[..., :nonterminals]
    given = problem.terms, problem.rules, problem.root
    cfg = WordSpanSentCFG(given, problem.lengths, brackets=problem.brackets)
    counts = torch.zeros(3, 4, 4, max(nonterminals, emitters), dtype=torch.float64)
    best, weighted = counts.clone(), counts.clone()

    def place(at, i, j, symbol):
        return at, j - i - 1, i, symbol if j - i > 1 else symbol - nonterminals

    for at, sentence in enumerate(enumerations(problem)):
        for node in max(sentence.scores, key=sentence.scores.get):
            best[place(at, *node)] = max(sentence.subtrees(*node, None).values())
        for tree, probability in sentence.probabilities.items():
            for node in tree:
                counts[place(at, *node)] += probability
                weighted[place(at, *node)] += probability * sentence.inside(*node)
    assert_close(cfg.argmax[-1], best)
    assert_close(cfg.marginals[-1], weighted)
    assert_close(cfg.log_prob(cfg.argmax), cfg.max - cfg.partition)
    log_z, labels = cfg.inside_im
    assert_close(log_z, cfg.partition)
    assert_close(labels, torch.cat([counts[:, w, : 4 - w, :nonterminals] for w in (1, 2, 3)], 1))


def test_inside_im_has_the_gradients_of_torch_structs_marginals():
    def labels(module, *given):
        if module is not torch_struct:
            return WordSpanSentCFG(given, LENGTHS).inside_im
        cfg = torch_struct.SentCFG(given, LENGTHS)
        return cfg.partition, torch.cat([cfg.marginals[-1][:, w, : 5 - w] for w in range(5)], 1)

    assert_agree(labels, potentials())


def test_an_inside_score_of_zero_hides_no_span():
    cfg = WordSpanSentCFG([torch.zeros_like(part) for part in potentials()], LENGTHS)
    assert cfg.argmax[-1].count_nonzero((1, 2, 3)).tolist() == (2 * LENGTHS - 1).tolist()
