"""A heat map of the probability that each span is a constituent."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor

from grammar_torch.corpus import Sentence
from grammar_torch.corpus.corpus import as_sentence
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.corpus.sentence import keep_positions
from grammar_torch.errors import ChartError, CorpusError, GrammarError
from grammar_torch.grammar import Grammar
from grammar_torch.grammar.parsing.encoding import encode_all
from grammar_torch.grammar.parsing.marginals import phrase_marginals
from grammar_torch.plots.canvas import finished, legend_below, panels, refuse_too_long, shortened

_POINTS = 9
_CELL, _CHARACTER, _LEAST_SIDE, _GREATEST_SIDE = 0.18, 0.075, 3.0, 9.0  # inches
_INTERVALS = 1, 2, 5, 10, 20, 50, 100
_OUTLINE = "#e85d04"


def plot_span_marginals(
    source: Grammar | Tensor | np.ndarray,
    sentence: Sentence | Sequence[str],
    *,
    ax: Axes | None = None,
) -> Figure:
    """One cell for each span, in the row of its first token and the column of its last.

    Tokens are numbered from 0, as in the input. If there is no room to name every token, the names
    come at even intervals.

    Args:
        source: A grammar, or one sentence's chart `[n+1, n+1]`, such as
            `distribution.span_marginals[0]`. Padding past the sentence is ignored.
        sentence: Tokens, or a `Sentence`, whose brackets are outlined but do not bind the grammar.
        ax: The Axes to draw on, in place of a new figure.
    """
    if not (sentence := as_sentence(sentence)).words:
        raise CorpusError("The sentence has no tokens. Give a list of one or more.")
    refuse_too_long(len(sentence))
    positions: Sequence[int] = range(len(sentence))
    if isinstance(source, Grammar):
        source, positions = _under_grammar(source, sentence)
        sentence = keep_positions(sentence, positions)
    length, source = len(sentence), torch.as_tensor(source)
    if source.ndim != 2 or not length < source.shape[0] == source.shape[1]:
        raise ChartError(
            f"The marginals have shape {list(source.shape)}: expected [n+1, n+1] with n at least "
            f"{length}. Give one sentence's, such as distribution.span_marginals[0]."
        )
    cells = source.detach()[:length, 1 : length + 1].cpu().float().numpy()

    names = _token_names(sentence)
    margin = _CHARACTER * (4 + max(map(len, names)))
    side = min(max(_CELL * length, _LEAST_SIDE), _GREATEST_SIDE)
    (axes,) = panels(ax, side + margin + 1.6, side + margin + 1.5)
    if ax is not None:
        side = max(min(axes.bbox.size) / axes.figure.dpi - margin, _CELL)
    spans_only = np.ma.masked_where(np.tri(length, k=-1, dtype=bool), cells)
    image = axes.imshow(spans_only, cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, shrink=0.7, label="probability (0 to 1)")
    axes.set_title("Probability that each span is a constituent")
    _name_tokens(axes, names, positions, side)
    style: dict[str, Any] = {"fill": False, "color": _OUTLINE, "lw": min(1.6, 12 * side / length)}
    outlines = [Rectangle((j - 1.5, i - 0.5), 1, 1, zorder=3, **style) for i, j in sentence.spans]
    for outline in outlines:
        axes.add_patch(outline).set_clip_on(False)
    if outlines:
        legend_below(axes, 6, handles=outlines[:1], labels=["given bracket"])
    return finished(axes)


def _name_tokens(axes: Axes, names: list[str], positions: Sequence[int], side: float) -> None:
    """Name and rule off as many tokens as have room along `side` inches."""
    length = len(names)
    every = next((n for n in _INTERVALS if n * side >= 0.9 * _CELL * length), length)
    ticks = range(0, length, every)
    style: dict[str, Any] = {"size": _POINTS, "parse_math": False}
    axes.set_xticks(ticks, [f"{positions[at]}  {names[at]}" for at in ticks], rotation=90, **style)
    axes.set_yticks(ticks, [f"{names[at]}  {positions[at]}" for at in ticks], **style)
    axes.xaxis.tick_top()
    axes.xaxis.set_label_position("top")
    axes.set(xlabel="last token of the span", ylabel="first token of the span")
    rules = np.array(ticks[1:]) - 0.5
    axes.hlines(rules, -0.5, length - 0.5, color="0.88", linewidth=0.5)
    axes.vlines(rules, -0.5, length - 0.5, color="0.88", linewidth=0.5)


def _under_grammar(grammar: Grammar, sentence: Sentence) -> tuple[Tensor, Sequence[int]]:
    """The marginals, and the positions of the tokens that preprocessing leaves."""
    (item,) = encode_all(grammar, [sentence], "auto")
    if item.token_ids:
        with grammar.evaluating():
            if (marginals := _marginals(grammar, item)) is not None:
                return marginals, item.kept()
    raise GrammarError(
        f"The grammar has no tree for {' '.join(sentence.words)!r}, and so no marginals to draw."
    )


def _marginals(grammar: Grammar, item: EncodedSentence) -> Tensor | None:
    if grammar.prior or grammar.only_parses:  # These do not parse by their chart's own marginals.
        found = [*phrase_marginals(grammar, [item], [0], respect_brackets=False)]
        return found[0].marginals[..., 0] if found else None
    batch = grammar._batch([item])
    for _, attempt in grammar.attempts():
        with batch.supplying_inputs():
            posterior = attempt.narrowed(batch.tokens)[0].posterior(batch.tokens, batch.lengths)
        if torch.isfinite(posterior.log_partition).all():
            return posterior.span_marginals[0]
    return None


def _token_names(sentence: Sentence) -> list[str]:
    pairs = zip(sentence.words, sentence.tags or sentence.words, strict=True)
    return [shortened(word if word == tag else f"{word}/{tag}") for word, tag in pairs]
