"""The graph kernel: list the nodes of each group and their splits, in `nodes` and `runs`.

A span crosses no bracket exactly if it is a run: one or more consecutive children of a bracket, or
of the sentence. For a bracket of c children, `runs` gets a symmetric table `[c, c]` in which
`[a, e]` is the node that covers the children from a to e. The splits of that node are

    ([a, k], [e, k + 1])    for a ≤ k < e

so its left children are a slice of row a, and its right children a slice of row e. The splits need
no list of their own, and time and memory are linear in the number of nodes.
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
def _add_node(
    job: GraphJob, left: int, right: int, splits: int, level: int, width: int, span: int
) -> int:
    """Append a node with these columns, and return its index.

    If subtrees are shared and the group already has an equal node, return its index instead.
    Equal nodes are found in a hash table with linear probing.
    """
    if job.n_fenceposts == 0:
        # A word is identified by its token, and a cell by the two children of its last split.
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
    node[LEVEL], node[WIDTH], node[SPAN] = level, width, span
    job.node_count += 1
    return job.node_count - 1


@kernel
def _add_bracket(job: GraphJob, start: int, end: int, first_span: int, table: int) -> int:
    """Add the cells of the bracket from `start` to `end`, whose children are in `widest`.

    Its table of runs goes at offset `table` of `runs`. Return the offset for the next table.
    `first_span` is the SPAN index of the sentence's span (0, 0).
    """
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
            span = first_span + (position - width) * job.n_fenceposts + position
            left, right = table + a * count + a, table + e * count + a + 1
            run = _add_node(job, left, right, e - a, level, width, span)
            runs[table + a * count + e] = runs[table + e * count + a] = run
    job.widest[start] = runs[table + count - 1]
    return table + count * count


@kernel
def _order_by_level(job: GraphJob, levels: int) -> None:
    """Fill the ORDER column by a counting sort. Every node's level is below `levels`."""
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
    """List the words of all the group's sentences, and then their cells, children first."""
    job.nodes = job.all_nodes + group[FIRST_NODE] * NODE_COLUMNS
    job.runs, job.node_count = job.all_runs + group[FIRST_RUN], 0
    for slot in range(job.hash_size):
        job.hash_table[slot] = -1
    words, max_length = job.word_nodes, 0
    for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
        sentence = job.sentences + index * SENTENCE_COLUMNS
        for i in range(sentence[LENGTH]):
            span = (sentence[BATCH_INDEX] * job.n_fenceposts + i) * job.n_fenceposts + i + 1
            words[i] = _add_node(job, job.tokens[sentence[FIRST_TOKEN] + i], 0, 0, 0, 1, span)
        words, max_length = words + sentence[LENGTH], max(max_length, sentence[LENGTH])
    group[WORDS] = job.node_count

    words, table = job.word_nodes, 0
    for index in range(group[FIRST_SENTENCE], group[END_SENTENCE]):
        sentence = job.sentences + index * SENTENCE_COLUMNS
        first_span = sentence[BATCH_INDEX] * job.n_fenceposts * job.n_fenceposts
        for i in range(sentence[LENGTH]):
            job.widest[i] = words[i]
        for k in range(sentence[BRACKETS] - 1, -1, -1):  # Reverse preorder puts children first.
            bracket = job.brackets + 2 * (sentence[FIRST_BRACKET] + k)
            table = _add_bracket(job, bracket[0], bracket[1], first_span, table)
        table = _add_bracket(job, 0, sentence[LENGTH], first_span, table)
        sentence[ROOT], words = job.widest[0], words + sentence[LENGTH]
    group[NODES] = job.node_count
    _order_by_level(job, max_length)


@kernel
def run(job: GraphJob) -> None:
    """List the nodes of this job's groups, and set their WORDS, NODES and each sentence's ROOT."""
    for group in range(job.first_groups[job.thread], job.first_groups[job.thread + 1]):
        _list_group(job, job.groups + group * GROUP_COLUMNS)
