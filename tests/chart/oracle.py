"""Every derivation of a small sentence, listed one by one, and random problems to list them for."""

import functools
import itertools
import math
import random
from collections import defaultdict
from dataclasses import dataclass

import torch

import grammar_torch as gt

# (N, T, S): the papers' layout, torch-struct's, and a mixture.
LAYOUTS = {"shared": (2, 2, 2), "disjoint": (2, 2, 4), "overlapping": (2, 2, 3)}
RULE_KINDS = ["dense", "per_sentence", "low_rank", "low_rank_per_sentence", "headless", "sparse"]


def crosses(a, b):
    return a[0] < b[0] < a[1] < b[1] or b[0] < a[0] < b[1] < a[1]


def random_brackets(length, chance, share=0.6):
    spans, pending = [], [(0, length)]
    while pending:
        i, j = pending.pop()
        if chance.random() < share:
            spans.append((i, j))
        if j - i > 1:
            split = chance.randrange(i + 1, j)
            pending += [(i, split), (split, j)]
    return spans


@dataclass
class Problem:
    terms: torch.Tensor
    rules: object
    root: torch.Tensor
    lengths: list
    brackets: list | None = None
    mask: torch.Tensor | None = None
    span_scores: torch.Tensor | None = None

    def distribution(self):
        return gt.ParseDistribution(
            *(self.terms, self.rules, self.root, self.lengths),
            brackets=self.brackets,
            mask=self.mask,
            span_scores=self.span_scores,
        )

    @property
    def rule_tensors(self):
        return [self.rules] if torch.is_tensor(self.rules) else list(self.rules.tensors)

    @property
    def tensors(self):
        spans = [] if self.span_scores is None else [self.span_scores]
        return [self.terms, self.root, *self.rule_tensors, *spans]

    def with_tensors(self, tensors):
        terms, root, *rest = tensors
        spans = None if self.span_scores is None else rest.pop()
        rules = rest[0] if torch.is_tensor(self.rules) else self.rules.with_tensors(rest)
        return Problem(terms, rules, root, self.lengths, self.brackets, self.mask, spans)

    def map(self, function):
        return self.with_tensors([function(tensor) for tensor in self.tensors])

    def dense_rules(self, sentence):
        """`[N, S, S]`, worked out here rather than by the code under test."""

        def own(tensor, axes):
            return tensor[sentence] if tensor.ndim > axes else tensor

        rules = self.rules
        if torch.is_tensor(rules):
            return own(rules, 3)
        if isinstance(rules, gt.SparseRules):
            shape = (rules.nonterminals, rules.symbols, rules.symbols)
            dense = rules.scores.new_full(shape, -math.inf)
            dense[rules.parents, rules.lefts, rules.rights] = rules.scores
            return dense
        pairs = own(rules.left, 2)[:, None] + own(rules.right, 2)[None]
        if rules.head is None:
            return pairs.permute(2, 0, 1)
        return (own(rules.head, 2)[:, None, None] + pairs).logsumexp(-1)

    def allows(self, sentence, i, j):
        if self.mask is not None and not self.mask[sentence, i, j]:
            return False
        return not self.brackets or not any(crosses((i, j), b) for b in self.brackets[sentence])


def random_problem(
    seed,
    lengths=(4, 1, 2, 3),
    layout="shared",
    rule_kind="dense",
    restriction=None,
    span_axis=None,
    absent=0.0,
    scale=1.0,
    device="cpu",
):
    """A float64 problem with NaN in its padding, and a share of `absent` weights at -inf."""
    chance, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    nonterminals, emitters, symbols = LAYOUTS.get(layout, layout)
    batch, longest = len(lengths), max(lengths)

    def scores(*shape):
        values = scale * torch.randn(*shape, dtype=torch.float64, generator=generator)
        gone = torch.rand(*shape, generator=generator) < absent
        return values.masked_fill(gone, -math.inf).to(device)

    each = (batch,) if rule_kind.endswith("per_sentence") else ()
    if rule_kind.startswith("low_rank"):
        rules = gt.LowRankRules(
            scores(*each, nonterminals, 3), scores(symbols, 3), scores(*each, symbols, 3)
        )
    elif rule_kind == "headless":
        rules = gt.LowRankRules(None, scores(symbols, nonterminals), scores(symbols, nonterminals))
    elif rule_kind == "sparse":
        every = list(itertools.product(range(nonterminals), range(symbols), range(symbols)))
        listed = torch.tensor(chance.sample(every, 3 * len(every) // 4), device=device)
        rules = gt.SparseRules(
            *listed.T, scores(len(listed)), nonterminals=nonterminals, symbols=symbols
        )
    else:
        rules = scores(*each, nonterminals, symbols, symbols)
    root = scores(*chance.choice([(), (batch,)]), chance.choice([nonterminals, symbols]))
    problem = Problem(scores(batch, longest, emitters), rules, root, list(lengths))

    chart = (batch, longest + 1, longest + 1)
    if span_axis:
        problem.span_scores = scores(*chart, symbols) if span_axis == "labelled" else scores(*chart)
    if restriction in ("brackets", "both"):
        problem.brackets = [random_brackets(length, chance) for length in lengths]
    if restriction in ("mask", "both"):
        problem.mask = (torch.rand(chart, generator=generator) < 0.93).to(device)
    for sentence, length in enumerate(lengths):
        problem.terms[sentence, length:] = math.nan
        if span_axis:
            problem.span_scores[sentence, :, length + 1 :] = math.nan
    if span_axis:
        problem.span_scores[:, *torch.tril_indices(*chart[1:])] = math.nan
    return problem


def log_sum(scores):
    scores = list(scores)
    top = max(scores, default=-math.inf)
    return top if top == -math.inf else top + math.log(sum(math.exp(s - top) for s in scores))


class Enumeration:
    """The derivations of one sentence, each a preorder tuple of `(i, j, symbol)`."""

    def __init__(self, problem, sentence):
        self.problem, self.sentence, self.length = problem, sentence, problem.lengths[sentence]
        self.rules = problem.dense_rules(sentence).tolist()
        self.nonterminals, self.symbols = len(self.rules), len(self.rules[0])
        self.terms = problem.terms[sentence].tolist()
        self.first_emitter = self.symbols - len(self.terms[0])
        root = (problem.root[sentence] if problem.root.ndim == 2 else problem.root).tolist()
        self.root = root + [-math.inf] * (self.symbols - len(root))
        self.span_scores = None
        if problem.span_scores is not None:
            spans = torch.atleast_3d(problem.span_scores[sentence])
            self.span_scores = spans.expand(-1, -1, self.symbols).tolist()
        self._known = {}
        self.scores = self._whole(None)
        self.log_z = log_sum(self.scores.values())
        self.probabilities = {tree: math.exp(s - self.log_z) for tree, s in self.scores.items()}

    def may_stand(self, i, j, symbol):
        fits = symbol >= self.first_emitter if j - i == 1 else symbol < self.nonterminals
        return fits and self.problem.allows(self.sentence, i, j)

    def inside(self, i, j, symbol):
        return log_sum(self.subtrees(i, j, symbol, None).values())

    def outside(self, i, j, symbol):
        """The weight of the trees that have a hole of weight one at this node."""
        return log_sum(self._whole((i, j, symbol)).values())

    @functools.cached_property
    def marginals(self):
        """The probability of each node `(i, j, symbol)`."""
        totals = defaultdict(float)
        for tree, probability in self.probabilities.items():
            for node in tree:
                totals[node] += probability
        return totals

    def _whole(self, hole):
        return {
            tree: score + weight
            for symbol, weight in enumerate(self.root)
            for tree, score in self.subtrees(0, self.length, symbol, hole).items()
            if weight > -math.inf
        }

    def subtrees(self, *node_and_hole):
        if node_and_hole not in self._known:
            self._known[node_and_hole] = self._subtrees(*node_and_hole)
        return self._known[node_and_hole]

    def _subtrees(self, i, j, symbol, hole):
        """The subtrees under a node, with their scores. Given a `hole`, only those that have it."""
        node = (i, j, symbol)
        if not self.may_stand(*node):
            return {}
        if hole and hole[:2] == (i, j):
            return {(node,): 0.0} if node == hole else {}
        own = self.span_scores[i][j][symbol] if self.span_scores else 0.0
        found = {(node,): own + self.terms[i][symbol - self.first_emitter]} if j - i == 1 else {}
        for split in range(i + 1, j):
            if hole and hole[0] < split < hole[1]:
                continue
            holes = (hole, None) if hole and hole[1] <= split else (None, hole)
            lefts = [self.subtrees(i, split, q, holes[0]) for q in range(self.symbols)]
            rights = [self.subtrees(split, j, r, holes[1]) for r in range(self.symbols)]
            found |= {
                (node, *left, *right): own + rule + left_score + right_score
                for q, row in enumerate(self.rules[symbol])
                for r, rule in enumerate(row)
                for left, left_score in lefts[q].items()
                for right, right_score in rights[r].items()
            }
        return {tree: score for tree, score in found.items() if score > -math.inf}


def enumerations(problem):
    return [Enumeration(problem, sentence) for sentence in range(len(problem.lengths))]


@functools.cache
def rules_of(tree):
    """The `(parent, left, right)` symbols of a preorder tree."""
    symbol_at = {(i, j): symbol for i, j, symbol in tree}
    return [
        (symbol, tree[k + 1][2], symbol_at[tree[k + 1][1], j])
        for k, (i, j, symbol) in enumerate(tree)
        if j - i > 1
    ]


def assert_close(actual, expected, tolerance=1e-9):
    expected = torch.as_tensor(expected, dtype=torch.float64).cpu()
    actual = actual.detach().double().cpu()
    # `allclose` is the same test at a tenth of the cost, but it broadcasts and explains nothing.
    if actual.shape != expected.shape or not actual.allclose(expected, tolerance, tolerance):
        torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance)
