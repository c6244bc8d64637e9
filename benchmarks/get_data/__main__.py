"""Lay out the corpora of the benchmarks and tests in $GRAMMAR_TORCH_DATA, and check their counts.

    python -m benchmarks.get_data [CORPUS...] [--clones DIR]

A corpus that is already there is checked, and never replaced.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import grammar_torch as gt
from benchmarks.get_data.sources import SOURCES, Counts, DataError, Source
from grammar_torch.runtime.signals import before_dying

HOST = "https://github.com"
# A zip that lacks a file raises KeyError.
FAULTS = (DataError, gt.GrammarTorchError, OSError, KeyError, zipfile.BadZipFile)


def fetch(source: Source, clone: Path) -> None:
    """Check out only the files that are needed: some of these repositories take gigabytes."""
    depth = ["--depth=1"] * (source.commit == "HEAD")
    address = f"{HOST}/{source.repository}"
    try:
        for words in (
            ["clone", "--quiet", "--filter=blob:none", "--no-checkout", *depth, address, clone],
            ["-C", clone, "sparse-checkout", "set", "--no-cone", *source.patterns],
            ["-C", clone, "-c", "core.autocrlf=false", "checkout", "--quiet", source.commit],
        ):
            subprocess.run(["git", *words], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise DataError(
            f"git could not fetch {address}. Clone it yourself, and name the folder that holds "
            "the clone with --clones."
        ) from error


def check(source: Source, folder: Path) -> None:
    for pattern, expected in source.counts.items():
        with warnings.catch_warnings(action="ignore"):  # The counts allow for empty trees.
            corpus = gt.read_corpus(folder / pattern)
        if (counts := Counts(len(corpus), corpus.token_count)) != expected:
            raise DataError(
                f"{pattern} has {counts.sentences:,} sentences and {counts.tokens:,} tokens, where "
                f"the figures in docs/ used {expected.sentences:,} and {expected.tokens:,}."
            )


def get(name: str, data: Path, clones: Path | None = None, is_checked: bool = True) -> None:
    """The folder `data / name` appears only once it is whole."""
    source, out = SOURCES[name], data / name
    print(f"{name}, from {source.repository}. {source.terms}", flush=True)
    if out.exists() and any(out.iterdir()):
        try:
            if is_checked:
                check(source, out)
        except FAULTS as error:
            raise DataError(f"{error} Delete {out} to fetch it again.") from error
        return
    for needed in source.needs:
        get(needed, data, clones, is_checked)
    data.mkdir(parents=True, exist_ok=True)
    partial = data / f".{name}-{os.getpid()}"
    with (
        tempfile.TemporaryDirectory() as scratch,
        before_dying(lambda: [*map(discard, (partial, scratch))]),
    ):
        try:
            partial.mkdir()
            clone = (clones or Path(scratch)) / Path(source.repository).name
            if clones is None:
                fetch(source, clone)
            source.lay_out(clone, partial)
            if is_checked:
                check(source, partial)
            if out.exists():
                out.rmdir()
            partial.rename(out)
        finally:
            discard(partial)


def discard(folder: Path | str) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpora", nargs="*", default=[*SOURCES], help=", ".join(SOURCES))
    parser.add_argument("--clones", type=Path, help="a folder of clones, to use and fetch nothing")
    parser.add_argument("--any-counts", action="store_true", help="take a source that has changed")
    arguments = parser.parse_args(words)
    if unknown := set(arguments.corpora) - set(SOURCES):
        parser.error(f"there is no corpus {unknown.pop()}. Choose from {', '.join(SOURCES)}.")
    if not (data := os.environ.get("GRAMMAR_TORCH_DATA")):
        parser.error("set GRAMMAR_TORCH_DATA to the folder that is to hold the corpora.")
    failed = []
    for name in arguments.corpora:
        try:
            get(name, Path(data).expanduser(), arguments.clones, not arguments.any_counts)
            print(f"{name} is ready.")
        except FAULTS as error:
            print(f"error: {name}: {error}", file=sys.stderr)
            failed.append(name)
    if failed:
        print(
            f"Not ready: {', '.join(failed)}. docs/reference/data.md says what to do.",
            file=sys.stderr,
        )
    return 2 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
