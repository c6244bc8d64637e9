"""A grammar class as a user would write it, in a module of their own."""

import torch

import grammar_torch as gt


@gt.register_grammar
class OwnKind(gt.Grammar):
    kind = "own"

    def __init__(self, vocabulary, nonterminals=2):
        super().__init__(vocabulary, [f"A{n}" for n in range(nonterminals)])
        self.words = torch.nn.Parameter(torch.randn(len(vocabulary), nonterminals))
        self.pairs = torch.nn.Parameter(torch.randn(nonterminals, nonterminals**2))

    def forward(self, tokens, lengths):
        size = len(self.symbols)
        rules = self.pairs.log_softmax(1).view(size, size, size)
        return gt.Potentials(self.words.log_softmax(0)[tokens], rules, rules.new_zeros(size))

    def settings(self):
        return {"nonterminals": len(self.symbols)}
