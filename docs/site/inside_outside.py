"""Draws docs/pictures/inside-outside.png: what one bracket does to the chart."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

import grammar_torch as gt

words = ["we", "saw", "birds", "with", "maps", "today"]
uniform = torch.zeros(1, 7, 7)  # Every binary tree is as likely as any other.
figure = Figure(figsize=(8, 3.8), layout="constrained")
cases = {"No brackets": [], "(birds with maps)": [(2, 5)]}
for axes, (title, brackets) in zip(figure.subplots(1, 2), cases.items(), strict=True):
    trees = gt.TreeCRF(uniform, brackets=[brackets])
    marginals = trees.span_marginals[0, :-1, 1:]  # [first word, last word]
    spans = marginals.masked_fill(torch.ones(6, 6).tril(-1).bool(), torch.nan)
    cells = axes.imshow(spans.numpy(), cmap="Blues", vmin=0, vmax=1)
    axes.set_xticks(range(6), words)
    axes.set_yticks(range(6), words)
    axes.set(title=f"{title}: {trees.count[0]:.0f} trees", xlabel="last word", ylabel="first word")
figure.colorbar(cells, label="probability that the span is a phrase")
figure.savefig(Path(__file__).parents[1] / "pictures" / "inside-outside.png", dpi=110)
