"""Fit the weights of `TextPrior`'s cues, and print them for grammar/prior/cues.py.

    python -m benchmarks.accuracy.prior_weights

They are fitted to the validation trees of the WSJ and of CRAFT, and to no other tree.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

import grammar_torch as gt
from benchmarks.accuracy.raw_text_corpora import Splits, craft, wsj
from grammar_torch.grammar.parsing.encoding import encode_all
from grammar_torch.grammar.prior.cues import EDGE_WEIGHTS, SPAN_WEIGHTS, Cues

# Gold trees are not binary, so the target is all binary trees, each gaining this a gold span.
REWARD = 3.0
SHRINKAGE = 2e-3
BATCH = 128


def batches(splits: Splits) -> Iterator[tuple[Cues, Tensor, Tensor]]:
    """Cues, gold spans `[B, n+1, n+1]` and lengths."""
    prior = gt.TextPrior.from_text(splits.text)
    untagged = [gt.Sentence(each.words, None, each.brackets) for each in splits.valid]
    items = encode_all(gt.Ensemble([prior]), sorted(untagged, key=len))
    items = [item for item in items if len(item.token_ids) > 2]
    for start in range(0, len(items), BATCH):
        chosen = items[start : start + BATCH]
        cues = prior.cues(chosen)
        gold = torch.zeros(cues.spans.shape[:3])
        for row, item in zip(gold, chosen, strict=True):
            for span in item.seen.spans:
                row[span] = 1
        yield cues, gold, torch.tensor([len(item.token_ids) for item in chosen])


def main() -> None:
    corpora = [[*batches(corpus())] for corpus in (wsj, craft)]
    edges = torch.zeros(len(EDGE_WEIGHTS), 4, requires_grad=True)
    spans = torch.zeros(len(SPAN_WEIGHTS), 1, requires_grad=True)
    optimiser = torch.optim.LBFGS([edges, spans], max_iter=40, line_search_fn="strong_wolfe")

    def miss(cues: Cues, gold: Tensor, lengths: Tensor) -> Tensor:
        scores = cues.scores(edges, spans)
        plain, rewarded = (gt.TreeCRF(s, lengths) for s in (scores, scores + REWARD * gold))
        return (plain.log_partition - rewarded.log_partition) / lengths / REWARD

    def loss() -> Tensor:
        optimiser.zero_grad()
        means = [torch.cat([miss(*batch) for batch in corpus]).mean() for corpus in corpora]
        size = edges.square().sum() + spans.square().sum()
        total = torch.stack(means).mean() + SHRINKAGE * size
        total.backward()
        return total

    optimiser.step(loss)
    for name, row in zip([*EDGE_WEIGHTS, *SPAN_WEIGHTS], [*edges, *spans], strict=True):
        print(f"{name:28}", ", ".join(f"{weight:5.2f}" for weight in row.tolist()))


if __name__ == "__main__":
    main()
