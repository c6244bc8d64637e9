"""The lines of a file or a pipe in pieces, each as soon as it has arrived."""

import codecs
import select
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from grammar_torch.corpus import limits
from grammar_torch.corpus.formats.tokens import split_lines
from grammar_torch.corpus.io import byte_decoding
from grammar_torch.corpus.io.byte_decoding import STANDARD_INPUT, source_name
from grammar_torch.corpus.io.sources import Source

PIECE_BYTES = 2**18
_GATHERING_SECONDS = 0.02  # What a busy writer sends within this time joins the same piece.
_PAUSE_SECONDS = 1.0


class Piece(NamedTuple):
    """Whole lines. A piece with none marks a pause of the writer, unless it `is_last`."""

    lines: list[str]
    is_last: bool = False


def is_live(source: Source) -> bool:
    """Whether reading may have to wait for a writer."""
    return source == STANDARD_INPUT or (isinstance(source, Path) and not source.is_file())


def is_terminal(source: Source) -> bool:
    return source == STANDARD_INPUT and sys.stdin.isatty()


def text_pieces(source: Source, encoding: str | None) -> Iterator[Piece]:
    """The lines that `read_text` would give, without its limit on the size of a file."""
    name = source_name(source)
    with ExitStack() as opened, byte_decoding.reading_errors(name):
        stream: Any = getattr(sys.stdin, "buffer", None) if source == STANDARD_INPUT else source
        if isinstance(source, Path):
            stream = opened.enter_context(source.open("rb"))
        if not hasattr(stream, "peek"):  # It is in memory already.
            yield Piece(split_lines(byte_decoding.read_text(source, encoding)), is_last=True)
            return
        if not (start := stream.peek()):
            yield Piece([], is_last=True)
            return
        decompressor = byte_decoding.decompressor_for(start)
        if decompressor:
            opened.enter_context(byte_decoding.decompression_errors(name))
            stream = opened.enter_context(decompressor(stream))
        decoder = _LineDecoder(name, encoding)
        for data, is_last in _chunks(stream, may_wait=is_live(source) and not decompressor):
            lines = decoder.lines(data, is_last) if data or is_last else []
            if lines or is_last or not data:
                yield Piece(lines, is_last)


def _chunks(stream: Any, *, may_wait: bool) -> Iterator[tuple[bytes, bool]]:
    """What has arrived, and whether it is the last. An empty chunk that is not marks a pause."""
    while True:
        data = bytearray()
        while len(data) < PIECE_BYTES:
            if may_wait and data and not _has_more(stream, _GATHERING_SECONDS):
                break
            if not (arrived := stream.read1(PIECE_BYTES)):
                yield bytes(data), True
                return
            data += arrived
        yield bytes(data), False
        if may_wait and not _has_more(stream, _PAUSE_SECONDS):
            yield b"", False


def _has_more(stream: Any, seconds: float) -> bool:
    try:
        return bool(select.select([stream], [], [], seconds)[0])
    except (OSError, ValueError):  # Windows cannot ask this of a pipe.
        return False


class _LineDecoder:
    """Turns chunks of bytes into whole lines, and keeps what follows the last line end."""

    def __init__(self, name: str, encoding: str | None) -> None:
        self._name, self._encoding = name, encoding
        self._codec, self._is_certain = "", False
        self._decoder: codecs.IncrementalDecoder | None = None
        self._rest, self._lines_done = "", 0

    def lines(self, data: bytes, is_last: bool) -> list[str]:
        text = self._rest + self._decode(data, is_last)
        # A carriage return at the very end may be the first half of a line end.
        end = len(text) if is_last else text.rfind("\n") + 1 or text.rstrip("\r").rfind("\r") + 1
        text, self._rest = text[:end], text[end:]
        if len(self._rest) > limits.MAX_LINE_BYTES:
            raise byte_decoding.long_line_error(self._name, self._lines_done + 1)
        byte_decoding.refuse_binary(text + self._rest, self._name, self._lines_done)
        lines = split_lines(byte_decoding.plain_lines(text))
        if not is_last:
            lines.pop()
        self._lines_done += len(lines)
        return lines

    def _decode(self, data: bytes, is_last: bool) -> str:
        if self._decoder is None:
            self._codec, self._is_certain = byte_decoding.choose_codec(data, self._encoding)
            self._decoder = codecs.getincrementaldecoder(self._codec)()
        try:
            text = self._decoder.decode(data, is_last)
        except UnicodeDecodeError as error:
            if self._codec == "cp1252" and not self._encoding:
                self._codec, text = "latin-1", error.object.decode("latin-1")
            else:
                self._codec, text = byte_decoding.as_code_page(
                    error, self._codec, self._is_certain, self._name, self._lines_done
                )
            self._decoder = codecs.getincrementaldecoder(self._codec)()
        # Once there has been sound UTF-8 beyond ASCII, a stray byte is damage.
        self._is_certain |= not text.isascii()
        return text
