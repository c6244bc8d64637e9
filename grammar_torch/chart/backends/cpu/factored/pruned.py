"""Viterbi trees under rules with a head: prepare and run `source/factored/pruned.py`."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from grammar_torch.chart.backends.cpu.factored.levels import as_fields, variant_of
from grammar_torch.chart.backends.cpu.tensors import contiguous, require_room
from grammar_torch.chart.backends.protocol import Viterbi
from grammar_torch.chart.inputs.forest import Forest
from grammar_torch.chart.inputs.weights import Weights
from grammar_torch.chart.numerics import log_math
from grammar_torch.chart.numerics.products import matmul
from grammar_torch.chart.schedule.budgets import CHART_HINT
from grammar_torch.kernels.cpu.factored_jobs import PAIR_TILE
from grammar_torch.kernels.cpu.jobs import ROW_BYTES
from grammar_torch.kernels.cpu.launch import launch, scratch_bytes
from grammar_torch.runtime.limits import free_numbers, require_bytes

# A thread keeps at most this many rules that it has computed. Pages that stay unused cost nothing.
_MOST_KEPT_RULES = 2**27
# The threads' own tables may take this share of the free memory.
_MEMORY_SHARE = 0.25
# A search of more splits times parents times ranks may last long enough for Ctrl-C to matter.
_LONG_SEARCH = 2**24
# Measured costs: of a pair in the table of all rules, in rows of a product by the head; and of one
# step of the dense kernel's CKY, in multiplications.
_ROWS_PER_PAIR, _MAX_PLUS_COST = 4, 4
# With fewer pairs of symbols than this, the search never gives way to the table.
_LEAST_PAIRS = 2**12


def search(forest: Forest, weights: Weights, spent: float) -> tuple[Viterbi, Tensor, float]:
    """Return the best derivation of each sentence, as far as the range of its dtype can tell.

    A sentence with a finite score and a tree that starts with -1 needs a wider range.

    Where bounds are weak, CKY on the table of all rules is faster, once that table exists. So the
    search gives up when it has lost as much time to CKY as the table would take. `spent` is the
    share of that time which earlier batches have lost. The other results are the indices of the
    sentences that are left, and the new share.
    """
    terms, rules, root, spans = weights
    (batch, longest, emitters), itemsize = terms.shape, terms.element_size()
    size, symbols, rank = rules.nonterminals, rules.symbols, rules.stored_width
    width = ROW_BYTES // itemsize
    parent_row, child_row, rank_row = (n + -n % width for n in (size, max(size, emitters), rank))
    require_room(2 * batch * (longest + 1) ** 2)
    allowed = forest.allowed.contiguous()
    span_counts = torch.from_numpy(allowed.numpy().sum((1, 2)))  # torch would copy it as int64.
    nodes = longest + int(span_counts.max())
    floats = {
        "weights": nodes * 2 * child_row,
        "envelopes": nodes * 2 * rank_row,
        "split_bounds": longest * parent_row,
        "tile": PAIR_TILE * rank_row,
        "rival_bounds": 2 * child_row * parent_row,
    }
    floats |= dict.fromkeys(["best", "bars", "reach", "probe"], max(child_row, rank_row))
    floats["rival_envelopes"] = 2 * rank_row
    ints = {"node_of_span": (longest + 1) ** 2, "leaders": 2 * nodes, "choices": 2 * nodes * size}
    ints |= {"splits": 3 * longest, "waiting": 2 * PAIR_TILE, "rival_counts": 2}
    ints |= dict.fromkeys(["rivals", "favourites"], 2 * child_row)
    doubles = {"scales": 2 * nodes, "logs": child_row}
    doubles |= dict.fromkeys(["split_weights", "split_gains"], longest)
    kinds = (floats, itemsize), (ints, 4), (doubles, 8)
    scratch = {name: count * each for counts, each in kinds for name, count in counts.items()}

    own_bytes = scratch_bytes(scratch) + (itemsize + 4) * symbols**2
    room = 4 * free_numbers(terms.device, _MEMORY_SHARE)
    threads = max(1, min(torch.get_num_threads(), batch, room // own_bytes))
    slots = min(_MOST_KEPT_RULES, room // (threads * itemsize)) // parent_row
    slots = 2 + min(symbols**2, slots)
    shared_bytes = itemsize * (3 * symbols**2 + 8 * symbols * rank_row)
    what = f"Viterbi on {longest} tokens under {rules!r}"
    require_bytes(threads * own_bytes + shared_bytes, terms.device, what, CHART_HINT)
    scratch |= {"rules": slots * parent_row * itemsize, "pair_of_slot": 4 * slots}

    head, factors, head_scales, factor_scales = _normalised(*rules.tensors)
    peaks = _peaks(head[head_scales > -torch.inf], *factors)
    head, factors = (pad(part, (0, rank_row - rank)).contiguous() for part in (head, factors))
    table_work = _ROWS_PER_PAIR * symbols**2
    may_stop = symbols**2 >= _LEAST_PAIRS and size * symbols**2 * itemsize <= room
    lengths = torch.tensor(forest.host_lengths, dtype=torch.int32, device="cpu")
    tensors = {
        "order": lengths.argsort(descending=True, stable=True).int(),
        "lengths": lengths,
        "allowed": allowed,
        "words": forest.words(weights).contiguous(),
        "root": root.expand(batch, symbols).contiguous(),
        "span_scores": None if spans is None else contiguous(spans),
        "head": head,
        # Rows whose stride is a power of two would share a few cache sets.
        "head_by_rank": pad(head.T, (0, parent_row + width - size)).contiguous(),
        "factors": factors,
        "head_scales": head_scales.double().contiguous(),
        "factor_scales": factor_scales.double().contiguous(),
        "scores": (scores := terms.new_full((batch,), -torch.inf, dtype=torch.float64)),
        "trees": (trees := lengths.new_full((batch, 2 * longest - 1, 3), -1)),
        "is_done": (is_done := lengths.new_zeros(batch, dtype=torch.bool)),
        "excess": (excess := -_work_with_table(span_counts, lengths, size, emitters, rank)),
        "peaks": peaks.expand(threads, -1, -1).contiguous(),
        "slot_of_pair": lengths.new_zeros(threads, symbols, symbols),
    }
    job = as_fields(
        **tensors,
        threads=threads,
        sentence_count=batch,
        n_fenceposts=longest + 1,
        nonterminals=size,
        symbols=symbols,
        emitters=emitters,
        parent_row=parent_row,
        child_row=child_row,
        rank_row=rank_row,
        head_stride=parent_row + width,
        labels=0 if spans is None else spans.shape[-1],
        slot_count=slots,
        allowance=int((1 - spent) * table_work / threads) if may_stop else 2**62,
    )
    strides = {"peaks": itemsize * symbols**2, "slot_of_pair": 4 * symbols**2}
    is_long = batch * longest**3 * size * max(rank, symbols) > _LONG_SEARCH
    launch(variant_of("pruned", terms.dtype), threads, job, scratch, strides, is_long)
    found = Viterbi(trees.masked_fill_(trees[:, :1, :1] < 0, -1).long()[None], scores)
    spent = max(0.0, spent + float(excess[is_done].sum()) / table_work) if may_stop else 0.0
    return found, (~is_done).nonzero()[:, 0], spent


def _work_with_table(
    span_counts: Tensor, lengths: Tensor, size: int, emitters: int, rank: int
) -> Tensor:
    """Return `[B]`: the work of CKY on the table of all rules, in rows of a product by the head."""
    per_word = 2 * emitters / size + (emitters / size) ** 2
    cells = span_counts.double() + (per_word - 1) * lengths
    return cells * (_MAX_PLUS_COST * size**2 / rank)


def _normalised(head: Tensor, left: Tensor, right: Tensor) -> tuple[Tensor, ...]:
    """Return the real head and sides `[2, S, R]`, whose rows sum to 1, and their log scales.

    What all children share at a rank moves into the head first, which makes `_peaks` tighter.
    """
    sides = torch.stack([left, right])
    shared = sides.logsumexp(1, keepdim=True)
    head, sides = head + shared.sum(0), sides.sub_(log_math.shift(shared))
    scales = [part.logsumexp(-1, keepdim=True) for part in (head, sides)]
    reals = [
        part.sub_(log_math.shift(scale)).exp_().nan_to_num_(0.0, 0.0)  # The scales keep any NaN.
        for part, scale in zip((head, sides), scales, strict=True)
    ]
    return *reals, *(scale.squeeze(-1) for scale in scales)


def _peaks(head: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Return `[S, S]`: an upper bound on each pair's rule, under any parent.

    Let z = left[q] · right[r], and let a row of the head be the mean row plus d. As d sums to zero,
    Cauchy and Schwarz give d · z ≤ |d| · |z - mean z|. That is of second order in a flat grammar.
    """
    if not len(head):
        return left.new_zeros(len(left), len(right))
    rank, limits, mean = head.shape[1], torch.finfo(head.dtype), head.mean(0)
    radius = float(torch.linalg.vector_norm(head - mean, dim=1).max())
    sums, squares = matmul(left, right.T), matmul(left.square(), right.square().T)
    # Allow for rounding in the difference, and for squares that underflow.
    spread = squares.mul_(1 + 64 * limits.eps).addcmul_(sums, sums, value=-1 / rank)
    spread = spread.clamp_min_(0).add_(4 * rank * limits.tiny).sqrt_()
    bounds = matmul(left * mean, right.T).add_(spread, alpha=radius)
    return torch.minimum(bounds, sums.mul_(head.max()), out=bounds)
