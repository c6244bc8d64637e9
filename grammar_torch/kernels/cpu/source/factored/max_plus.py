"""The steps that only the max semiring has: the max-plus product, and the backtrace."""

import math

from grammar_torch.kernels.cpu.factored_jobs import PANEL_COLUMNS, PANEL_ROWS, LevelJob
from grammar_torch.kernels.cpu.jobs import Floats
from grammar_torch.kernels.cpu.source.factored.trees import split_node
from grammar_torch.kernels.cpu.source.language import is_stopped, kernel
from grammar_torch.kernels.cpu.source.products import multiply
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH
from grammar_torch.kernels.cpu.source.vectors import load_first, store


@kernel
def project(job: LevelJob) -> None:
    """Compute this thread's columns of a level's `children`, by max-plus products."""
    rows, inner = job.cells + (job.first - job.word_count) * job.nonterminals, job.nonterminals
    first_symbol, count = 0, job.end - job.first
    if job.first < job.word_count:
        rows, inner, first_symbol = job.words, job.emitters, job.symbols - job.emitters
    # Rows whose stride is a power of two would share one cache set, so the panel's is not.
    stride, strips = PANEL_COLUMNS + VECTOR_WIDTH, -(-job.rank // PANEL_COLUMNS)
    for strip in range(
        2 * strips * job.thread // job.threads, 2 * strips * (job.thread + 1) // job.threads
    ):
        side, column = strip // strips, strip % strips * PANEL_COLUMNS
        factor = (job.right if side else job.left) + (first_symbol * job.rank + column)
        target = job.children + ((2 * job.first + side) * job.rank_row + column)
        width = min(PANEL_COLUMNS, job.rank_row - column)
        for done in range(0, inner, PANEL_ROWS):
            if is_stopped(job.stop):
                return
            height = min(PANEL_ROWS, inner - done)
            for row in range(height):
                source = factor + (done + row) * job.rank
                for at in range(0, width, VECTOR_WIDTH):
                    entries = load_first(source + at, job.rank - column - at, -math.inf)
                    store(job.panel + (row * stride + at), entries)
            c_row, a, b = 2 * job.rank_row, rows + done, job.panel
            multiply(target, c_row, a, inner, 1, b, count, height, width, stride, done > 0)


@kernel
def _best_child(job: LevelJob, node: int, factor: Floats) -> int:
    """Return the symbol of `node` that is best under `factor`, a column of left or right."""
    first, count = job.symbols - job.emitters, job.emitters
    row = job.words + node * count
    if node >= job.word_count:
        first, count = 0, job.nonterminals
        row = job.cells + (node - job.word_count) * count
    best, chosen = -math.inf, first
    for at in range(count):
        score = row[at] + factor[(first + at) * job.rank]
        if score > best:
            best, chosen = score, first + at
    return chosen


@kernel
def backtrace(job: LevelJob, sentence: int) -> None:
    """Complete a tree from its first row. Ties go to the first split and the first symbols."""
    size = job.n_fenceposts
    nodes = job.node_of_span + sentence * size * size
    tree = job.trees + sentence * 3 * (2 * size - 3)
    for slot in range(2 * tree[1] - 1):
        start, end, parent = tree[3 * slot], tree[3 * slot + 1], tree[3 * slot + 2]
        best, chosen = -math.inf, 0
        for middle in range(start + 1, end):
            left, right = nodes[start * size + middle], nodes[middle * size + end]
            if min(left, right) >= 0:
                score = job.scales[left] + job.children[2 * left * job.rank_row + parent]
                score += job.scales[right] + job.children[(2 * right + 1) * job.rank_row + parent]
                if score > best:
                    best, chosen = score, middle
        if chosen:
            left = _best_child(job, nodes[start * size + chosen], job.left + parent)
            right = _best_child(job, nodes[chosen * size + end], job.right + parent)
            split_node(tree + 3 * slot, chosen, left, right)
