"""Expand paths, globs, folders and the names of sample corpora into a list of files.

In a folder, hidden files and files such as README and LICENSE are skipped, with a note. Such a file
is read if it is named alone.
"""

import glob
import io
import logging
import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from grammar_torch.corpus.io.byte_decoding import STANDARD_INPUT, Source
from grammar_torch.corpus.io.writing import write_corpus
from grammar_torch.corpus.palindromes import palindromes
from grammar_torch.errors import CorpusError

NLTK_TREEBANK = "nltk:treebank"
_PALINDROMES = re.compile(r"palindromes:([0-9]{1,18})")

_DOCUMENTATION = re.compile(
    r"(readme|licen[cs]e|copying|copyright|notice|citation|changelog|contributing)(\..*)?"
    r"|thumbs\.db|desktop\.ini",
    re.IGNORECASE,
)

logger = logging.getLogger(__name__)


def list_files(sources: Source | Iterable[Source]) -> list[Source]:
    """Return the files and streams to read, in the order given. A folder or glob is sorted."""
    is_one = isinstance(sources, str | os.PathLike) or hasattr(sources, "read")
    named: Any = [sources] if is_one else sources
    passed_over: list[Path] = []
    files = [file for source in named for file in _expand(source, passed_over)]
    if not files:
        raise CorpusError("No corpus was named. Give a file, a glob, a folder or -.")
    if len(files) > 1 and not all(map(_is_documentation, files)):
        passed_over += [file for file in files if _is_documentation(file)]
        files = [file for file in files if not _is_documentation(file)]
    if passed_over:
        names = ", ".join(map(str, passed_over[:5])) + (", …" if len(passed_over) > 5 else "")
        logger.info("Passed over %d hidden or documentation file(s): %s", len(passed_over), names)
    return files


def _is_documentation(file: Source) -> bool:
    return isinstance(file, Path) and bool(_DOCUMENTATION.fullmatch(file.name))


def _expand(source: Source, passed_over: list[Path]) -> list[Any]:
    if source == STANDARD_INPUT or hasattr(source, "read"):
        return [source]
    if not isinstance(source, str | os.PathLike):
        raise CorpusError(
            f"Expected a path, not {type(source).__name__}. "
            "For data in memory use Corpus.from_trees or Corpus.from_tokens."
        )
    if source == NLTK_TREEBANK:
        return _nltk_treebank()
    if isinstance(source, str) and (sample := _PALINDROMES.fullmatch(source)):
        return [_palindromes(source, int(sample[1]))]
    if not str(source):
        raise CorpusError("The corpus's name is empty. Give a file, a glob, a folder or -.")
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's raises on an unknown user)
    if os.path.lexists(path):
        matches = [path]
    else:  # Path.glob refuses absolute patterns.
        matches = sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
    if not matches:
        raise CorpusError(
            f"{source}: no such file. Give a file, a glob, a folder, {NLTK_TREEBANK} or -."
        )
    # `**` matches both a folder and the files in it.
    files = list(dict.fromkeys(file for match in matches for file in _walk(match, passed_over)))
    if not files or (files != [path] and all(map(_is_documentation, files))):
        raise CorpusError(f"{source} holds no corpus files. Name the folder that does.")
    return files


def _walk(top: Path, passed_over: list[Path]) -> list[Path]:
    files, waiting, seen = [], [top], set()
    while waiting:
        path = waiting.pop()
        if path != top and path.name.startswith((".", "__MACOSX")):
            passed_over.append(path)
        elif not path.is_dir():
            files.append(path)
        elif path.resolve() not in seen:
            seen.add(path.resolve())
            waiting += sorted(path.iterdir(), reverse=True)
    return files


def _palindromes(name: str, seed: int) -> io.StringIO:
    stream = io.StringIO()
    write_corpus(palindromes(seed=seed), stream, "bare")
    stream.seek(0)
    stream.name = name
    return stream


def _nltk_treebank() -> list[Any]:
    """Return the files of NLTK's sample of the Penn Treebank, downloading them if need be."""
    files = _installed_treebank()
    if not files:
        import nltk

        logger.info("Downloading NLTK's treebank sample (© LDC 1995, for non-commercial use).")
        try:
            nltk.download("treebank", quiet=True, print_error_to=sys.stderr)
        except (OSError, ValueError) as error:
            logger.info("%s", error)
        files = _installed_treebank()
    if not files:
        raise CorpusError(
            f"{NLTK_TREEBANK} is not installed and could not be downloaded. Run "
            "`python -m nltk.downloader treebank` when online, or point NLTK_DATA at a copy."
        )
    return files


def _nltk_folders() -> Iterator[str]:
    """Yield NLTK's data folders. The usual ones come before its import, which takes a second."""
    if "nltk" not in sys.modules:
        named = filter(None, os.environ.get("NLTK_DATA", "").split(os.pathsep))
        yield from map(os.path.expanduser, [*named, "~/nltk_data"])
    import nltk

    yield from nltk.data.path


def _installed_treebank() -> list[Any]:
    import zipfile

    for folder in map(Path, _nltk_folders()):
        if files := sorted(folder.glob("corpora/treebank/combined/*.mrg")):
            return files
        if zipfile.is_zipfile(packed := folder / "corpora/treebank.zip"):
            with zipfile.ZipFile(packed) as archive:
                names = sorted(name for name in archive.namelist() if name.endswith(".mrg"))
                return [archive.open(name) for name in names]
    return []
