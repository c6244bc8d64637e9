"""The time and memory of bracket grouping: the whole command, and 2,000 sequences in one round."""

import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator

from benchmarks.harness import data_path, median_seconds, print_table


def whole_command() -> list[object]:
    """Run before this process grows, since a child's peak memory starts from its parent's."""
    with tempfile.TemporaryDirectory() as out:
        train = data_path("wsj-tags/train.mrg.gz")
        start = time.perf_counter()
        command = [sys.executable, "-m", "grammar_torch", "cluster", train, "--out", out]
        subprocess.run(command, check=True, capture_output=True)
        seconds = time.perf_counter() - start
    megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    return ["`cluster` on wsj-tags/train, all rounds", f"{seconds:.1f}", f"{megabytes:.0f}"]


def many_sequences(count: int = 2000) -> Iterator[list[object]]:
    """The commonest tag sequences of the WSJ, in their real contexts, and no other bracket."""
    from dataclasses import replace
    from functools import partial

    from grammar_torch.clustering import cluster_brackets
    from grammar_torch.corpus import Corpus, read_corpus
    from grammar_torch.corpus.formats.conll import base_chunks

    train = read_corpus(data_path("wsj-tags/train.mrg.gz"))
    chunks = [{chunk: s.tags[chunk.start : chunk.end] for chunk in base_chunks(s)} for s in train]
    counts = Counter(tags for found in chunks for tags in found.values() if len(tags) > 1)
    chosen = dict(counts.most_common(count))
    corpus = Corpus(
        replace(sentence, brackets=tuple(chunk for chunk, tags in found.items() if tags in chosen))
        for sentence, found in zip(train, chunks, strict=True)
    )
    for measure in ("divergence", "bayes"):
        work = partial(cluster_brackets, corpus, measure=measure, min_count=1)
        seconds = median_seconds(work, repeats=1, warm_ups=0)
        yield [f"{len(chosen):,} sequences, {measure}", f"{seconds:.1f}", ""]


def main() -> None:
    print_table(["work", "seconds", "peak MB"], [whole_command(), *many_sequences()])


if __name__ == "__main__":
    main()
