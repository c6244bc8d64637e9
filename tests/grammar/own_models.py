"""Models as users write them. Each changes the scores of its parent at another place."""

import torch
from torch import nn

import grammar_torch as gt

CORPUS = gt.toy_treebank(8).filter_length(max_length=9)
VOCABULARY = gt.Vocabulary.build(sentence.tags for sentence in CORPUS)


def by_width(table, tokens):
    posts = torch.arange(tokens.shape[1] + 1)
    return table[(posts - posts[:, None]).abs()].expand(len(tokens), -1, -1)


class Small(gt.Grammar):
    def __init__(self, vocabulary, temperature=1.0):
        super().__init__(vocabulary, ["X0", "X1", "T0", "T1"], decoder="mbr")
        self.temperature = temperature
        self.emit = nn.Parameter(torch.randn(len(vocabulary), 2))
        self.pairs = nn.Parameter(torch.randn(2, 16))
        self.start = nn.Parameter(torch.zeros(4))

    def forward(self, tokens, lengths):
        terms = (self.emit / self.temperature).log_softmax(0)[tokens]
        rules = self.pairs.log_softmax(1).view(2, 4, 4)
        return gt.Potentials(terms, rules, self.start.log_softmax(0))


class Changed:
    """A mixin whose parameter `own` holds a score for each width."""

    def add_own(self):
        self.own = nn.Parameter(-torch.rand(30))


class InForward(Changed):
    def forward(self, tokens, lengths):
        terms, rules, root = super().forward(tokens, lengths)
        return gt.ModelOutput(terms, rules, root, span_scores=by_width(self.own, tokens))


class InDistribution(Changed):
    def distribution(self, tokens, lengths, brackets=None, **constraints):
        scores = by_width(self.own, tokens)
        return super().distribution(tokens, lengths, brackets, span_scores=scores, **constraints)


class InRebuiltDistribution(Changed):
    def distribution(self, tokens, lengths, brackets=None, **constraints):
        base = super().distribution(tokens, lengths)
        scores = by_width(self.own, tokens)
        parts = base.terms, base.rules, base.root, lengths
        return gt.ParseDistribution(*parts, brackets=brackets, span_scores=scores, **constraints)


class InLogProbability(Changed):
    def log_probability(self, tokens, lengths, brackets=None, **not_passed_on):
        return super().log_probability(tokens, lengths, brackets) + self.own[lengths]


class InPenalty(Changed):
    def forward(self, tokens, lengths):
        return gt.ModelOutput(*super().forward(tokens, lengths), penalty=-self.own[lengths])


class InFourthResult(Changed):
    def forward(self, tokens, lengths):
        return *super().forward(tokens, lengths), -self.own[lengths]


class InSideInput(Changed):
    def collate(self, sentences):
        # The chart has a keyword of this name too.
        return {"mask": torch.tensor([len(sentence) for sentence in sentences])}

    def forward(self, tokens, lengths, mask):
        return gt.ModelOutput(*super().forward(tokens, lengths), penalty=-self.own[mask])


def sparse_arguments(vocabulary):
    return (gt.PCFG.random(vocabulary, 2).productions(),), {"vocabulary": vocabulary}


def dense_arguments(vocabulary):
    made = gt.PCFG.random(vocabulary, 3)
    return (vocabulary, made.rules, made.emissions, made.root), {}


PARENTS = {
    Small: lambda vocabulary: ((vocabulary,), {}),
    gt.PCFG: dense_arguments,
    gt.SparsePCFG: sparse_arguments,
    gt.LowRankPCFG: lambda vocabulary: ((vocabulary, 2), {"embedding": 4}),
    gt.CompoundPCFG: lambda vocabulary: (
        (vocabulary, 2),
        dict.fromkeys(["embedding", "latent", "encoder"], 4),
    ),
}
OF_SPANS = [InForward, InDistribution, InRebuiltDistribution]
OF_SENTENCES = [InLogProbability, InPenalty, InFourthResult, InSideInput]


def plain(parent, seed=0):
    torch.manual_seed(seed)
    given, named = PARENTS[parent](VOCABULARY)
    return parent(*given, **named).eval()


def changed(change, parent):
    """The same weights as `plain(parent)`, in a subclass with the methods of `change`."""
    grammar = plain(parent)
    grammar.__class__ = type(f"{parent.__name__}{change.__name__}", (change, parent), {})
    grammar.add_own()
    return grammar
