"""A table of rules `[p, q, r]`, laid out for the products of a pass, and its counts laid back.

Where there are many preterminals the table is cut by the kinds of the two children. A word is then
folded into the rules once, as a matrix from its sibling's symbol to its parent's, in each of two
roles: as the left child, and as the right.
"""

from grammar_torch.kernels.cpu.jobs import DenseJob, Floats
from grammar_torch.kernels.cpu.source.language import IS_MAX, kernel
from grammar_torch.kernels.cpu.source.rows import LANES, ZERO, fill, largest_of, lift
from grammar_torch.kernels.cpu.source.vectors import load_first, store_first, where_nonzero


@kernel
def _move(
    job: DenseJob,
    table: Floats,
    block: Floats,
    lefts: int,
    rights: int,
    p_step: int,
    q_step: int,
    r_step: int,
    back: bool,
) -> None:
    """Copy `table[p, q, r]` to a block with those steps or, going `back`, add the block to it."""
    symbols, nonterminals = job.symbols, job.nonterminals
    for q in range(lefts):
        for p in range(nonterminals):
            source, target = table + (p * symbols + q) * symbols, block + (p * p_step + q * q_step)
            if back:
                for r in range(rights):
                    source[r] += target[r * r_step]
            else:
                for r in range(rights):
                    target[r * r_step] = source[r]


@kernel
def _lifted(job: DenseJob, number: int) -> Floats:
    """The rules of a sentence as entries of the chart."""
    rules, count = job.rules + number * job.rule_stride, job.nonterminals * job.symbols**2
    if IS_MAX:
        job.rule_scale = 0.0 * max(largest_of(rules, count), 0.0)  # NaN if any rule is.
        return rules
    job.rule_scale = lift(job.exp_rules, rules, count)
    return job.exp_rules


@kernel
def lay_out_forward(job: DenseJob, number: int) -> None:
    """With the parent last: `[q, r, p]`, and for one word `[word, role, sibling, p]`."""
    rules, size, row = _lifted(job, number), job.cell_size, job.cell_row
    fill(job.cell_cell_rules, size * row * row, ZERO)
    _move(job, rules, job.cell_cell_rules, size, size, 1, row * row, row, False)
    if job.folds_words:
        words, first, matrix = job.emitters, job.symbols - job.emitters, size * row
        fill(job.word_word_rules, words * job.word_row * row, ZERO)
        _move(
            job,
            rules + first * (job.symbols + 1),
            job.word_word_rules,
            words,
            words,
            1,
            job.word_row * row,
            row,
            False,
        )
        fill(job.word_cell_rules, words * 2 * matrix, ZERO)
        _move(
            job,
            rules + first * job.symbols,
            job.word_cell_rules,
            words,
            size,
            1,
            2 * matrix,
            row,
            False,
        )
        _move(
            job, rules + first, job.word_cell_rules + matrix, size, words, 1, row, 2 * matrix, False
        )


@kernel
def _exchange(
    job: DenseJob,
    table: Floats,
    cell_cell_rules: Floats,
    word_word_rules: Floats,
    word_cell_rules: Floats,
    back: bool,
) -> None:
    """The layout of backward: `[p, q, r]`, and for one word `[word, role, p, sibling]`."""
    size, row = job.cell_size, job.cell_row
    _move(job, table, cell_cell_rules, size, size, size * row, row, 1, back)
    if job.folds_words:
        words, first, matrix = job.emitters, job.symbols - job.emitters, size * row
        _move(
            job,
            table + first * (job.symbols + 1),
            word_word_rules,
            words,
            words,
            words * job.word_row,
            job.word_row,
            1,
            back,
        )
        _move(
            job, table + first * job.symbols, word_cell_rules, words, size, row, 2 * matrix, 1, back
        )
        _move(job, table + first, word_cell_rules + matrix, size, words, row, 1, 2 * matrix, back)


@kernel
def _clear(
    job: DenseJob, cell_cell_rules: Floats, word_word_rules: Floats, word_cell_rules: Floats
) -> None:
    matrix = job.cell_size * job.cell_row
    fill(cell_cell_rules, job.nonterminals * matrix, 0.0)
    if job.folds_words:
        fill(word_word_rules, job.nonterminals * job.emitters * job.word_row, 0.0)
        fill(word_cell_rules, job.emitters * 2 * matrix, 0.0)


@kernel
def lay_out_backward(job: DenseJob, number: int) -> None:
    rules = _lifted(job, number)
    _clear(job, job.cell_cell_rules, job.word_word_rules, job.word_cell_rules)
    _clear(job, job.cell_cell_counts, job.word_word_counts, job.word_cell_counts)
    _exchange(job, rules, job.cell_cell_rules, job.word_word_rules, job.word_cell_rules, False)
    if job.folds_words:  # And `[role, p, sibling, word]`, for the gradients of the words.
        words, first, row = job.emitters, job.symbols - job.emitters, job.word_row
        target, by_parent = job.word_cell_transposed, job.cell_row * row
        matrix = job.cell_size * by_parent
        fill(target, 2 * matrix, 0.0)
        _move(
            job,
            rules + first * job.symbols,
            target,
            words,
            job.cell_size,
            by_parent,
            1,
            row,
            False,
        )
        _move(job, rules + first, target + matrix, job.cell_size, words, by_parent, row, 1, False)


@kernel
def write_counts(job: DenseJob, number: int) -> None:
    """The gradient by a log weight is the weight times the gradient by the weight."""
    counts, size = job.rule_gradients + number * job.rule_stride, job.nonterminals * job.symbols**2
    fill(counts, size, 0.0)
    _exchange(job, counts, job.cell_cell_counts, job.word_word_counts, job.word_cell_counts, True)
    for at in range(0, size, LANES):
        weights = load_first(job.exp_rules + at, size - at, 0.0)
        products = weights * load_first(counts + at, size - at, 0.0)
        store_first(counts + at, size - at, where_nonzero(weights, products))
