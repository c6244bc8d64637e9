"""Copy the rule tensor `[N, S, S]` into the padded blocks that the matrix products read.

Without folding there is one block, `cell_cell_rules`, and a word is a row of S like any cell.

With many preterminals most of those S² pairs of children are impossible, since a cell holds only
the N nonterminals and a word only the T emitters. `folds_words` then cuts the rules into blocks by
the kinds of the two children, and *folds* the row v of each word w into them, once for each side:

    word_matrices[w, 0][r, p] = Σ_t exp_rules[p, t, r] · v[t](w)    w is the left child
    word_matrices[w, 1][q, p] = Σ_t exp_rules[p, q, t] · v[t](w)    w is the right child

A split into a word and a cell then costs N², in one product of that matrix with the word's sibling.

    block                   inside pass              outside pass
    cell_cell_rules         [q, r, p]                [p, q, r]
    word_word_rules         [q, r, p]                [p, q, r]
    word_cell_rules         [t, side, sibling, p]    [t, side, p, sibling]
    word_cell_transposed                             [side, p, sibling, t]

The `*_counts` blocks have the outside pass's layouts. Padding holds the semiring's zero.
"""

from grammar_torch.kernels.cpu.jobs import DenseJob, Floats
from grammar_torch.kernels.cpu.source.language import IS_MAX, kernel
from grammar_torch.kernels.cpu.source.rows import VECTOR_WIDTH, ZERO, fill, row_max, to_scaled
from grammar_torch.kernels.cpu.source.vectors import load_first, store_first, where_nonzero


@kernel
def _copy(
    job: DenseJob,
    full: Floats,
    block: Floats,
    n_lefts: int,
    n_rights: int,
    p_step: int,
    q_step: int,
    r_step: int,
    back: bool,
) -> None:
    """Copy `full[:, :n_lefts, :n_rights]` to `block`, which has these strides for p, q and r.

    `full` has the strides of `[N, S, S]`. With `back`, add `block` to `full` instead.
    """
    symbols, nonterminals = job.symbols, job.nonterminals
    for q in range(n_lefts):
        for p in range(nonterminals):
            source, target = full + (p * symbols + q) * symbols, block + (p * p_step + q * q_step)
            if back:
                for r in range(n_rights):
                    source[r] += target[r * r_step]
            else:
                for r in range(n_rights):
                    target[r * r_step] = source[r]


@kernel
def _scaled_rules(job: DenseJob, batch_index: int) -> Floats:
    """Set `rule_scale`, and return a sentence's rules `[N, S, S]` in the form of `to_scaled`."""
    rules, count = job.rules + batch_index * job.rule_stride, job.nonterminals * job.symbols**2
    if IS_MAX:
        job.rule_scale = 0.0 * max(row_max(rules, count), 0.0)  # NaN if any rule is.
        return rules
    job.rule_scale = to_scaled(job.exp_rules, rules, count)
    return job.exp_rules


@kernel
def lay_out_forward(job: DenseJob, batch_index: int) -> None:
    """Fill the rule blocks for the inside pass, with the rules of sentence `batch_index`."""
    rules, size, row = _scaled_rules(job, batch_index), job.cell_size, job.cell_row
    fill(job.cell_cell_rules, size * row * row, ZERO)
    _copy(job, rules, job.cell_cell_rules, size, size, 1, row * row, row, False)
    if job.folds_words:
        emitters, first, matrix = job.emitters, job.symbols - job.emitters, size * row
        corner, block = rules + first * (job.symbols + 1), job.word_word_rules
        q_step = job.word_row * row
        fill(block, emitters * q_step, ZERO)
        _copy(job, corner, block, emitters, emitters, 1, q_step, row, False)
        block = job.word_cell_rules
        fill(block, emitters * 2 * matrix, ZERO)
        _copy(job, rules + first * job.symbols, block, emitters, size, 1, 2 * matrix, row, False)
        _copy(job, rules + first, block + matrix, size, emitters, 1, row, 2 * matrix, False)


@kernel
def _copy_all(
    job: DenseJob, full: Floats, cell_cell: Floats, word_word: Floats, word_cell: Floats, back: bool
) -> None:
    """Copy `full` `[N, S, S]` to blocks in the outside pass's layout, or add them `back` to it."""
    size, row = job.cell_size, job.cell_row
    _copy(job, full, cell_cell, size, size, size * row, row, 1, back)
    if job.folds_words:
        emitters, first, matrix = job.emitters, job.symbols - job.emitters, size * row
        corner, q_step = full + first * (job.symbols + 1), job.word_row
        _copy(job, corner, word_word, emitters, emitters, emitters * q_step, q_step, 1, back)
        _copy(job, full + first * job.symbols, word_cell, emitters, size, row, 2 * matrix, 1, back)
        _copy(job, full + first, word_cell + matrix, size, emitters, row, 1, 2 * matrix, back)


@kernel
def _clear(job: DenseJob, cell_cell: Floats, word_word: Floats, word_cell: Floats) -> None:
    """Set three blocks in the outside pass's layout to 0."""
    matrix = job.cell_size * job.cell_row
    fill(cell_cell, job.nonterminals * matrix, 0.0)
    if job.folds_words:
        fill(word_word, job.nonterminals * job.emitters * job.word_row, 0.0)
        fill(word_cell, job.emitters * 2 * matrix, 0.0)


@kernel
def lay_out_backward(job: DenseJob, batch_index: int) -> None:
    """Fill the rule blocks for the outside pass, and set the `*_counts` blocks to 0."""
    rules = _scaled_rules(job, batch_index)
    _clear(job, job.cell_cell_rules, job.word_word_rules, job.word_cell_rules)
    _clear(job, job.cell_cell_counts, job.word_word_counts, job.word_cell_counts)
    _copy_all(job, rules, job.cell_cell_rules, job.word_word_rules, job.word_cell_rules, False)
    if job.folds_words:
        emitters, first, row = job.emitters, job.symbols - job.emitters, job.word_row
        block, size, p_step = job.word_cell_transposed, job.cell_size, job.cell_row * row
        fill(block, 2 * size * p_step, 0.0)
        _copy(job, rules + first * job.symbols, block, emitters, size, p_step, 1, row, False)
        _copy(job, rules + first, block + size * p_step, size, emitters, p_step, row, 1, False)


@kernel
def write_counts(job: DenseJob, batch_index: int) -> None:
    """Write the expected rule counts `[N, S, S]`, weighted by `grad_output`, to `rule_gradients`.

    The `*_counts` blocks hold gradients with respect to weights x, and ∂/∂(log x) = x · ∂/∂x.
    """
    counts = job.rule_gradients + batch_index * job.rule_stride
    size = job.nonterminals * job.symbols**2
    fill(counts, size, 0.0)
    _copy_all(job, counts, job.cell_cell_counts, job.word_word_counts, job.word_cell_counts, True)
    for at in range(0, size, VECTOR_WIDTH):
        weights = load_first(job.exp_rules + at, size - at, 0.0)
        products = weights * load_first(counts + at, size - at, 0.0)
        store_first(counts + at, size - at, where_nonzero(weights, products))
