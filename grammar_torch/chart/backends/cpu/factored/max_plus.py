"""Viterbi trees under rules without a head, where CKY is a max-plus product for each level."""

import torch

from grammar_torch.chart.backends.cpu.factored.levels import Levels, Steps, variant_of
from grammar_torch.chart.backends.protocol import Viterbi
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.numerics import log_math
from grammar_torch.kernels.cpu.factored_jobs import (
    BACKTRACE,
    JOIN,
    JOIN_BAND,
    PANEL_COLUMNS,
    PANEL_ROWS,
    PROJECT,
)
from grammar_torch.kernels.cpu.jobs import ROW_BYTES


def viterbi(levels: Levels, weights: Weights) -> Viterbi:
    """Return the best derivation of each sentence."""
    terms, rules, *_ = weights
    size, n_words, n_cells = rules.nonterminals, levels.word_count, levels.cell_count
    n_nodes, (batch, longest, emitters) = levels.firsts[-1], terms.shape
    row = size + -size % (ROW_BYTES // terms.element_size())
    levels.require_memory(size + 2 * row, 0, terms)
    left, right = (factor.contiguous() for factor in rules.tensors)
    word_scores, labels = levels.word_scores(weights), levels.cell_scores(weights)
    word_scales = word_scores.amax(1)
    cells, scales = terms.new_empty(n_cells, size), terms.new_empty(n_nodes, dtype=torch.float64)
    scales[:n_words] = word_scales
    trees = terms.new_full((batch, 2 * longest - 1, 3), -1, dtype=torch.int32)
    is_labelled = labels is not None and labels.shape[1] > 1
    steps = Steps(
        variant_of("levels", terms.dtype, is_max=True),
        levels,
        nonterminals=size,
        symbols=rules.symbols,
        emitters=emitters,
        rank=size,
        rank_row=row,
        left=left,
        right=right,
        words=word_scores - log_math.shift(word_scales)[:, None],
        labels=labels if is_labelled else None,
        span_scales=None if labels is None or is_labelled else labels.double(),
        cells=cells,
        children=terms.new_empty(n_nodes, 2, row),
        scales=scales,
        split_scales=scales.new_empty(n_cells),
        norms=scales.new_empty(n_cells),
        trees=trees,
    )
    panel = {"panel": PANEL_ROWS * (PANEL_COLUMNS * terms.element_size() + ROW_BYTES)}
    below = 0, n_words
    for band in levels.bands:
        for nodes in band:
            steps.run(PROJECT, *below, size * (size if below[0] else emitters) // 8, scratch=panel)
            if nodes is band[0]:
                steps.start_band(JOIN_BAND, band, longest * size)
            steps.run(JOIN, *nodes, 8 * size)
            below = nodes

    scores, symbols = levels.whole_sentences(
        weights, word_scores, lambda at: cells[at] + scales[at + n_words, None]
    ).max(1)
    if (left.max() + right.max()).isnan():  # A max-plus product passes over NaN.
        scores[levels.lengths > 1] = torch.nan
    tops = torch.stack([torch.zeros_like(symbols), levels.lengths, symbols], 1)
    trees[:, 0] = tops.where(scores.isfinite()[:, None], -1)
    steps.run(BACKTRACE, 0, batch, longest * rules.symbols)
    return Viterbi(trees.long()[None], scores)
