"""Copy the rule tensor `[N, S, S]` into the padded blocks that the matrix products read.

Without folding there is one block, `cell_cell`, and a word is a row of S like any cell.

With many preterminals most of those S² pairs of children are impossible, since a cell holds only
the N nonterminals and a word only the T emitters. `folds_words` then cuts the rules into blocks by
the kinds of the two children, and *folds* the row v of each word w into them, once for each side:

    word_matrices[w, 0][r, p] = Σ_t exp_rules[p, t, r] · v[t](w)    w is the left child
    word_matrices[w, 1][q, p] = Σ_t exp_rules[p, q, t] · v[t](w)    w is the right child

A split into a word and a cell then costs N², in one product of that matrix with the word's sibling.

    block                        inside pass         outside pass
    cell_cell, word_word         [q, r, p]           [p, q, r]
    left_fold, right_fold        [t, sibling, p]     [t, p, sibling]
    left_unfold, right_unfold                        [p, sibling, t]

Padding holds the semiring's zero. `counts` has the layouts of the outside pass, for the blocks that
need no transposing: all but `right_fold` and `left_unfold`.
"""

from grammar_torch.kernels.cpu.dense_job import END, FIRST, FIRST_SEAT, SIZE, DenseJob
from grammar_torch.kernels.cpu.jobs import Floats, Ints
from grammar_torch.kernels.cpu.source.dense.crews import take_share
from grammar_torch.kernels.cpu.source.dense.duals import IS_DUAL, PLANES, clear, exponentiate
from grammar_torch.kernels.cpu.source.language import IS_MAX, given, kernel
from grammar_torch.kernels.cpu.source.products import transpose
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, fill, row_max
from grammar_torch.kernels.cpu.source.vectors import (
    broadcast,
    load,
    load_first,
    maximum,
    reduce_max,
    store,
    store_first,
    where_nonzero,
)


@kernel
def _copy(
    job: DenseJob,
    source: int,
    source_step: int,
    rows: int,
    columns: int,
    block: int,
    step: int,
    height: int,
    width: int,
    transposes: bool,
) -> None:
    """Exponentiate a matrix `[rows, columns]` of the rules, and pad it to `[height, width]`.

    It is read at the offset `source` of `rules`, and it or its transpose is written at the offset
    `block` of `blocks`. Their row strides are `source_step` and `step`.
    """
    logs, steps, target = job.rules + source, job.rule_steps + source, job.blocks + block
    square, side, scale = job.square, VECTOR_WIDTH, job.rule_scale
    if not transposes:
        for i in range(height):
            at, count = i * source_step, columns if i < rows else 0
            exponentiate(job, target + i * step, width, logs + at, steps + at, count, scale)
        return
    for j in range(0, width, side):
        for i in range(0, height, side):
            for k in range(side):
                at, count = (i + k) * source_step + j, columns - j if i + k < rows else 0
                exponentiate(job, square + k * side, side, logs + at, steps + at, count, scale)
            for plane in range(PLANES):
                read, corner = square + plane * job.twin, target + (plane * job.twin + j * step + i)
                transpose(read, read, side)
                for k in range(min(side, width - j)):
                    store(corner + k * step, load(read + k * side))


@kernel
def _lay_out_forward(job: DenseJob, rules: int, q: int) -> None:
    """Copy the rules whose left child is entry `q` of a cell, or of a word."""
    symbols, n, size, row = job.symbols, job.nonterminals, job.cell_size, job.cell_row
    emitters, matrix, by_p = job.emitters, job.cell_matrix, symbols * symbols
    first = symbols - emitters
    if q < size:
        source = rules + q * symbols
        _copy(job, source, by_p, n, size, q * row * row, row, row, row, True)
        if job.folds_words:
            block = job.right_fold + q * row
            _copy(job, source + first, by_p, n, emitters, block, matrix, row, emitters, True)
    if job.folds_words and q < emitters:
        source, block = rules + (first + q) * symbols, job.word_word + q * job.word_row * row
        _copy(job, source, by_p, n, size, job.left_fold + q * matrix, row, row, size, True)
        _copy(job, source + first, by_p, n, emitters, block, row, row, job.word_row, True)


@kernel
def _lay_out_backward(job: DenseJob, rules: int, p: int) -> None:
    """Copy the rules of parent `p`."""
    symbols, size, row, matrix = job.symbols, job.cell_size, job.cell_row, job.cell_matrix
    source = rules + p * symbols * symbols
    _copy(job, source, symbols, size, size, p * matrix, row, size, row, False)
    if job.folds_words:
        count, wide, first = job.emitters, job.word_row, symbols - job.emitters
        left, right, fold, unfold = (
            source + first * symbols,
            source + first,
            p * row,
            p * row * wide,
        )
        block = job.word_word + p * job.word_matrix
        _copy(job, left + first, symbols, count, count, block, wide, count, wide, False)
        _copy(job, left, symbols, count, size, job.left_fold + fold, matrix, count, row, False)
        _copy(job, left, symbols, count, size, job.left_unfold + unfold, wide, wide, row, True)
        _copy(job, right, symbols, size, count, job.right_fold + fold, matrix, row, count, True)
        _copy(job, right, symbols, size, count, job.right_unfold + unfold, wide, row, wide, False)


@kernel
def _largest(rules: Floats, count: int) -> float:
    """Do `row_max` on four quarters at once, since each maximum has to wait for the last."""
    quarter = count // (4 * VECTOR_WIDTH) * VECTOR_WIDTH
    a = b = c = d = broadcast(rules, row_max(rules + 4 * quarter, count - 4 * quarter))
    for at in range(0, quarter, VECTOR_WIDTH):
        a, b = maximum(a, load(rules + at)), maximum(b, load(rules + (quarter + at)))
        c = maximum(c, load(rules + (2 * quarter + at)))
        d = maximum(d, load(rules + (3 * quarter + at)))
    return reduce_max(maximum(maximum(a, b), maximum(c, d)))


@kernel
def lay_out(job: DenseJob, crew: Ints, batch_index: int) -> None:
    """Set `rule_scale`, and fill the blocks with the rules of sentence `batch_index`."""
    rules = batch_index * job.rule_stride
    largest = _largest(job.rules + rules, job.nonterminals * job.symbols * job.symbols)
    job.rule_scale = 0.0 * max(largest, 0.0) if IS_MAX else largest  # NaN if any rule is.
    if not IS_MAX and given(job.grad_output):
        while take_share(job, crew, job.nonterminals):
            for p in range(crew[FIRST], crew[END]):
                _lay_out_backward(job, rules, p)
    else:
        while take_share(job, crew, crew[SIZE]):
            q = crew[FIRST]  # The first few have more rules, so the seats take them in turn.
            while q < max(job.cell_size, job.word_size):
                _lay_out_forward(job, rules, q)
                q += crew[SIZE]


@kernel
def own_counts(job: DenseJob) -> Floats:
    """Return the `counts` of the seat whose share this thread is doing."""
    return job.counts + job.seat * job.seat_floats


@kernel
def clear_counts(job: DenseJob, crew: Ints) -> None:
    while take_share(job, crew, crew[SIZE]):
        clear(job, own_counts(job), job.count_size)


if not IS_MAX:

    @kernel
    def _add_counts(
        job: DenseJob, crew: Ints, target: Floats, block: int, step: int, rows: int, columns: int
    ) -> None:
        """Add x · ∂/∂x, which is ∂/∂(log x), to `target` for a matrix of `blocks` and `counts`."""
        seats, stride, twin, blocks = crew[SIZE], job.seat_floats, job.twin, job.blocks
        counts = job.counts + crew[FIRST_SEAT] * stride
        for at in range(0, columns, VECTOR_WIDTH):
            for q in range(rows):
                source, sums = block + q * step + at, target + (q * job.symbols + at)
                total = tangent = broadcast(sums, 0.0)
                for seat in range(seats):
                    total = total + load(counts + (seat * stride + source))
                    if IS_DUAL:
                        tangent = tangent + load(counts + (seat * stride + source + twin))
                weights = load(blocks + source)
                if IS_DUAL:
                    total = weights * tangent + load(blocks + (source + twin)) * total
                else:
                    total = weights * total
                before = load_first(sums, columns - at, 0.0)
                store_first(sums, columns - at, before + where_nonzero(weights, total))

    @kernel
    def write_counts(job: DenseJob, crew: Ints, batch_index: int) -> None:
        """Sum the `counts` of the crew's seats, and write them to a sentence's `rule_gradients`."""
        symbols, size, row, matrix = job.symbols, job.cell_size, job.cell_row, job.cell_matrix
        count, wide, first = job.emitters, job.word_row, symbols - job.emitters
        while take_share(job, crew, job.nonterminals):
            for p in range(crew[FIRST], crew[END]):
                target = job.rule_gradients + (batch_index * job.count_stride + p * symbols**2)
                fill(target, symbols**2, 0.0)
                _add_counts(job, crew, target, p * matrix, row, size, size)
                if job.folds_words:
                    left, block = target + first * symbols, job.word_word + p * job.word_matrix
                    _add_counts(job, crew, left + first, block, wide, count, count)
                    _add_counts(job, crew, left, job.left_fold + p * row, matrix, count, size)
                    block = job.right_unfold + p * row * wide
                    _add_counts(job, crew, target + first, block, wide, size, count)
