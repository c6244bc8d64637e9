"""List the cells of each group and their splits, in time and memory linear in the cells.

The cells of a bracket are the runs of its consecutive children. For c children, `runs` gets a
symmetric table `[c, c]` with the run from child a to child e at `[a, e]`. A cell's left children
are then a stretch of one row, and its right children a stretch of another.
"""

from grammar_torch.kernels.cpu.jobs import (
    BATCH_INDEX,
    BRACKETS,
    END_SENTENCE,
    FIRST_BRACKET,
    FIRST_NODE,
    FIRST_RUN,
    FIRST_SENTENCE,
    FIRST_TOKEN,
    GROUP_COLUMNS,
    LEFT,
    LENGTH,
    LEVEL,
    NODE_COLUMNS,
    NODES,
    ORDER,
    RIGHT,
    ROOT,
    SENTENCE_COLUMNS,
    SPAN,
    SPLITS,
    WIDTH,
    WORDS,
    GraphJob,
    Ints,
)
from grammar_torch.kernels.cpu.source.language import kernel


@kernel
def _node(
    job: GraphJob, left: int, right: int, splits: int, level: int, width: int, place: int
) -> int:
    """A new node or, where sentences share them, an equal one that is there already."""
    if job.n_fenceposts == 0:
        # A run is told by its last split: the run before its last child, and that child.
        first = job.runs[left + splits - 1] if splits else left
        last = job.runs[right + splits - 1] if splits else 0
        slot = ((first * 1_000_003 + last) * 2_654_435_761 + splits) >> 8
        while job.hash_table[slot % job.hash_size] >= 0:
            found = job.hash_table[slot % job.hash_size]
            other = job.nodes + found * NODE_COLUMNS
            if other[SPLITS] == splits:
                if not splits and other[LEFT] == left:
                    return found
                if (
                    splits
                    and job.runs[other[LEFT] + splits - 1] == first
                    and job.runs[other[RIGHT] + splits - 1] == last
                ):
                    return found
            slot += 1
        job.hash_table[slot % job.hash_size] = job.node_count
    node = job.nodes + job.node_count * NODE_COLUMNS
    node[LEFT], node[RIGHT], node[SPLITS] = left, right, splits
    node[LEVEL], node[WIDTH], node[SPAN] = level, width, place
    job.node_count += 1
    return job.node_count - 1


@kernel
def _add_bracket(job: GraphJob, start: int, end: int, first_place: int, table: int) -> int:
    """Join the finished nodes from `start` to `end`. Returns where the next table of runs goes."""
    runs, nodes = job.runs, job.nodes
    count, position = 0, start
    while position < end:
        count, position = count + 1, position + nodes[job.widest[position] * NODE_COLUMNS + WIDTH]
    position = start
    for e in range(count):
        runs[table + e * count + e] = job.widest[position]
        last_width = nodes[job.widest[position] * NODE_COLUMNS + WIDTH]
        position += last_width
        for a in range(e - 1, -1, -1):
            before = nodes + runs[table + a * count + e - 1] * NODE_COLUMNS
            after = nodes + runs[table + e * count + a + 1] * NODE_COLUMNS
            level, width = max(before[LEVEL], after[LEVEL]) + 1, before[WIDTH] + last_width
            place = first_place + (position - width) * job.n_fenceposts + position
            left, right = table + a * count + a, table + e * count + a + 1
            run = _node(job, left, right, e - a, level, width, place)
            runs[table + a * count + e] = runs[table + e * count + a] = run
    job.widest[start] = runs[table + count - 1]
    return table + count * count


@kernel
def _order_by_level(job: GraphJob, levels: int) -> None:
    for level in range(levels + 1):
        job.level_starts[level] = 0
    for node in range(job.node_count):
        job.level_starts[job.nodes[node * NODE_COLUMNS + LEVEL] + 1] += 1
    for level in range(levels):
        job.level_starts[level + 1] += job.level_starts[level]
    for node in range(job.node_count):
        level = job.nodes[node * NODE_COLUMNS + LEVEL]
        job.nodes[job.level_starts[level] * NODE_COLUMNS + ORDER] = node
        job.level_starts[level] += 1


@kernel
def _list_group(job: GraphJob, group: Ints) -> None:
    job.nodes = job.all_nodes + group[FIRST_NODE] * NODE_COLUMNS
    job.runs, job.node_count = job.all_runs + group[FIRST_RUN], 0
    for slot in range(job.hash_size):
        job.hash_table[slot] = -1
    leaves, longest = job.word_nodes, 0
    for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
        sentence = job.sentences + index * SENTENCE_COLUMNS
        for i in range(sentence[LENGTH]):
            place = (sentence[BATCH_INDEX] * job.n_fenceposts + i) * job.n_fenceposts + i + 1
            leaves[i] = _node(job, job.tokens[sentence[FIRST_TOKEN] + i], 0, 0, 0, 1, place)
        leaves, longest = leaves + sentence[LENGTH], max(longest, sentence[LENGTH])
    group[WORDS] = job.node_count

    leaves, table = job.word_nodes, 0
    for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
        sentence = job.sentences + index * SENTENCE_COLUMNS
        first_place = sentence[BATCH_INDEX] * job.n_fenceposts * job.n_fenceposts
        for i in range(sentence[LENGTH]):
            job.widest[i] = leaves[i]
        for k in range(sentence[BRACKETS] - 1, -1, -1):
            bracket = job.brackets + 2 * (sentence[FIRST_BRACKET] + k)
            table = _add_bracket(job, bracket[0], bracket[1], first_place, table)
        table = _add_bracket(job, 0, sentence[LENGTH], first_place, table)
        sentence[ROOT], leaves = job.widest[0], leaves + sentence[LENGTH]
    group[NODES] = job.node_count
    _order_by_level(job, longest)


@kernel
def run(job: GraphJob) -> None:
    for group in range(job.first_groups[job.thread], job.first_groups[job.thread + 1]):
        _list_group(job, job.groups + group * GROUP_COLUMNS)
