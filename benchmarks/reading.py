"""Reading speed against NLTK's bracket reader, its growth with the input, and start-up time."""

import gzip
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import nltk
from nltk.corpus.reader import BracketParseCorpusReader

from benchmarks.harness import data_path, median_seconds, print_table
from grammar_torch.corpus import read_corpus
from grammar_torch.runtime.gc_pause import collector_paused


def read_with_nltk(folder: Path, pattern: str) -> list[nltk.Tree]:
    with collector_paused():  # As in read_corpus.
        # Without `iter`, `list` would ask for the length, and NLTK would read everything twice.
        return list(iter(BracketParseCorpusReader(str(folder), pattern).parsed_sents()))


def against_nltk(corpora: dict[str, tuple[Path, str]]) -> Iterator[list[str]]:
    for name, (folder, suffix) in corpora.items():
        nltk.data.path.append(str(folder))  # NLTK reads only from folders on its path.
        read = partial(read_corpus, folder / f"*{suffix}")
        tokens = read().token_count
        ours = median_seconds(read, repeats=3, warm_ups=0)
        theirs = median_seconds(partial(read_with_nltk, folder, f".*{suffix}"), 3, warm_ups=0)
        yield [name, f"{tokens:,}", f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}×"]


def growth(trees: list[str], scratch: Path) -> Iterator[list[str]]:
    costs = []
    for copies in (1, 10):
        path = scratch / f"{copies}.mrg"
        path.write_text("".join(trees) * copies)
        seconds = median_seconds(partial(read_corpus, path), repeats=3)
        tracemalloc.start()
        read_corpus(path)
        megabytes = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        costs.append((seconds, megabytes))
        yield [f"{copies * len(trees):,}", f"{seconds:.3f}", f"{megabytes:.1f}"]
    yield ["ratio", *(f"{large / small:.1f}×" for small, large in zip(*costs, strict=True))]


def start_up(small_file: Path) -> Iterator[list[str]]:
    for name, words in {"--help": ["--help"], "inspect": ["inspect", str(small_file)]}.items():
        command = [sys.executable, "-m", "grammar_torch", *words]
        run = partial(subprocess.run, command, check=True, capture_output=True)
        yield [f"`grammar-torch {name}`", f"{median_seconds(run, repeats=3):.2f}"]


def main() -> None:
    sample = data_path("nltk_data/corpora/treebank/combined")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        # NLTK's reader takes no gzip, so both read the plain file.
        train = gzip.decompress(data_path("wsj-tags/train.mrg.gz").read_bytes()).decode()
        (scratch / "train.mrg").write_text(train)
        corpora = {
            "wsj-tags/train": (scratch, ".mrg"),
            "NLTK's sample": (sample, ".mrg"),
            "craft": (data_path("craft"), ".tree"),
        }
        header = ["Corpus", "Tokens", "read_corpus (s)", "NLTK (s)", "Speed-up"]
        print_table(header, against_nltk(corpora))
        trees = train.splitlines(keepends=True)[:3000]
        print_table(["Trees", "Time (s)", "Peak memory (MB)"], growth(trees, scratch))
    print_table(["Command", "Time (s)"], start_up(sample / "wsj_0001.mrg"))


if __name__ == "__main__":
    main()
