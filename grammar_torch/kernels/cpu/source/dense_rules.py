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
    job.rule_scale = lift(job.real_rules, rules, count)
    return job.real_rules


@kernel
def lay_out_forward(job: DenseJob, number: int) -> None:
    """With the parent last: `[q, r, p]`, and for one word `[word, role, sibling, p]`."""
    rules, size, row = _lifted(job, number), job.phrase_size, job.phrase_row
    fill(job.two_phrases, size * row * row, ZERO)
    _move(job, rules, job.two_phrases, size, size, 1, row * row, row, False)
    if job.folds:
        words, first, matrix = job.emitters, job.symbols - job.emitters, size * row
        fill(job.two_words, words * job.word_row * row, ZERO)
        _move(
            job,
            rules + first * (job.symbols + 1),
            job.two_words,
            words,
            words,
            1,
            job.word_row * row,
            row,
            False,
        )
        fill(job.one_word, words * 2 * matrix, ZERO)
        _move(
            job, rules + first * job.symbols, job.one_word, words, size, 1, 2 * matrix, row, False
        )
        _move(job, rules + first, job.one_word + matrix, size, words, 1, row, 2 * matrix, False)


@kernel
def _exchange(
    job: DenseJob,
    table: Floats,
    two_phrases: Floats,
    two_words: Floats,
    one_word: Floats,
    back: bool,
) -> None:
    """The layout of backward: `[p, q, r]`, and for one word `[word, role, p, sibling]`."""
    size, row = job.phrase_size, job.phrase_row
    _move(job, table, two_phrases, size, size, size * row, row, 1, back)
    if job.folds:
        words, first, matrix = job.emitters, job.symbols - job.emitters, size * row
        _move(
            job,
            table + first * (job.symbols + 1),
            two_words,
            words,
            words,
            words * job.word_row,
            job.word_row,
            1,
            back,
        )
        _move(job, table + first * job.symbols, one_word, words, size, row, 2 * matrix, 1, back)
        _move(job, table + first, one_word + matrix, size, words, row, 1, 2 * matrix, back)


@kernel
def _clear(job: DenseJob, two_phrases: Floats, two_words: Floats, one_word: Floats) -> None:
    matrix = job.phrase_size * job.phrase_row
    fill(two_phrases, job.nonterminals * matrix, 0.0)
    if job.folds:
        fill(two_words, job.nonterminals * job.emitters * job.word_row, 0.0)
        fill(one_word, job.emitters * 2 * matrix, 0.0)


@kernel
def lay_out_backward(job: DenseJob, number: int) -> None:
    rules = _lifted(job, number)
    _clear(job, job.two_phrases, job.two_words, job.one_word)
    _clear(job, job.two_phrase_counts, job.two_word_counts, job.one_word_counts)
    _exchange(job, rules, job.two_phrases, job.two_words, job.one_word, False)
    if job.folds:  # And `[role, p, sibling, word]`, for the gradients of the words.
        words, first, row = job.emitters, job.symbols - job.emitters, job.word_row
        target, by_parent = job.one_word_transposed, job.phrase_row * row
        matrix = job.phrase_size * by_parent
        fill(target, 2 * matrix, 0.0)
        _move(
            job,
            rules + first * job.symbols,
            target,
            words,
            job.phrase_size,
            by_parent,
            1,
            row,
            False,
        )
        _move(job, rules + first, target + matrix, job.phrase_size, words, by_parent, row, 1, False)


@kernel
def write_counts(job: DenseJob, number: int) -> None:
    """The gradient by a log weight is the weight times the gradient by the weight."""
    counts, size = job.rule_gradients + number * job.rule_stride, job.nonterminals * job.symbols**2
    fill(counts, size, 0.0)
    _exchange(job, counts, job.two_phrase_counts, job.two_word_counts, job.one_word_counts, True)
    for at in range(0, size, LANES):
        weights = load_first(job.real_rules + at, size - at, 0.0)
        products = weights * load_first(counts + at, size - at, 0.0)
        store_first(counts + at, size - at, where_nonzero(weights, products))
