"""Fit the weights of `TextPrior`'s cues, and print them for grammar/prior/cues.py.

    python -m benchmarks.accuracy.prior_weights

They are fitted to the validation trees of the WSJ and of CRAFT, and to no other tree.
"""

import grammar_torch as gt
from benchmarks.accuracy.raw_text_corpora import craft, wsj
from grammar_torch.grammar.prior.cues import EDGE_WEIGHTS, SPAN_WEIGHTS
from grammar_torch.grammar.prior.fitting import fit_weights

SHRINKAGE = 2e-3


def main() -> None:
    splits = wsj(), craft()
    corpora = [gt.TextPrior.from_text(each.text)._gold_batches(each.valid) for each in splits]
    zeros = {name: [0] * len(row) for name, row in {**EDGE_WEIGHTS, **SPAN_WEIGHTS}.items()}
    for name, row in fit_weights(zeros, corpora, SHRINKAGE).items():
        print(f"{name:28}", ", ".join(f"{weight:5.2f}" for weight in row))


if __name__ == "__main__":
    main()
