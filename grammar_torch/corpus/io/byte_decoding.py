"""Turn a file or a stream into text: read, decompress, decode, and normalise the line endings.

`text_pieces` does all four, either on the whole input at once or on each chunk as it arrives.
"""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import select
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

from grammar_torch.corpus import limits
from grammar_torch.errors import ConfigError, CorpusError, LimitError, warn
from grammar_torch.files.storage import PathLike

Source = PathLike | IO[Any]

STANDARD_INPUT = "-"
#: A piece ends once it has this many bytes.
PIECE_BYTES = 2**18
#: A writer that sends nothing for this long has paused.
PAUSE_SECONDS = 1.0
_UNMEASURED_CHUNKS = 32
_GATHERING_SECONDS = 0.02  # What a busy writer sends within this time joins the same piece.
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class Piece(NamedTuple):
    """Complete lines of text. An empty piece that is not the last means that the writer paused."""

    text: str
    is_last: bool


def source_name(source: Source) -> str:
    """Return the name by which messages refer to the source."""
    if hasattr(source, "read"):
        return str(getattr(source, "name", "<stream>"))
    return "<stdin>" if source == STANDARD_INPUT else str(source)


def is_live(source: Source) -> bool:
    """Return whether reading may have to wait for a writer, as on a pipe or a terminal."""
    return source == STANDARD_INPUT or (isinstance(source, Path) and not source.is_file())


def read_text(path: PathLike | IO[Any], encoding: str | None = None) -> str:
    """Return the text of a file, a stream or "-", with a line feed for every line ending.

    gzip, bzip2 and xz are detected from the content, as are UTF-8, UTF-16 and UTF-32.
    Other bytes are read as Windows-1252, with a warning, unless `encoding` is given.
    """
    [piece] = text_pieces(path, encoding, whole=True)
    return piece.text


def text_pieces(source: Source, encoding: str | None, *, whole: bool) -> Iterator[Piece]:
    """Yield the text of a source in pieces, each as soon as it has arrived.

    Args:
        source: A path, an open stream, or "-" for standard input.
        encoding: The encoding of input without a byte-order mark, or None to detect it.
        whole: Yield a single piece, so that the encoding is detected from all the bytes. Only
            then is the size of the input limited. A stream that cannot peek is always read whole.
    """
    name = source_name(source)
    decoder = _Decoder(name, "utf-8" if isinstance(source, io.TextIOBase) else encoding)
    stream: Any = getattr(sys.stdin, "buffer", sys.stdin) if source == STANDARD_INPUT else source
    if stream is None or getattr(stream, "closed", False):
        raise CorpusError(f"{name} is closed. Name a file instead.")
    decompress = None
    try:
        with ExitStack() as opened:
            if not hasattr(stream, "read"):
                path = os.path.expanduser(stream)  # noqa: PTH111 (Path's raises on an unknown user)
                stream = opened.enter_context(Path(path).open("rb"))
            whole = whole or not hasattr(stream, "peek")
            data = _read_whole(stream, name) if whole else stream.peek()
            if decompress := _by_prefix(_DECOMPRESSORS, data):
                stream = opened.enter_context(decompress(io.BytesIO(data) if whole else stream))
                data = _inflate(stream, name) if whole else data
            chunks: Iterable[tuple[bytes, bool]] = [(data, True)]
            if data and not whole:  # Reading again at the end of input would block on a terminal.
                chunks = _chunks(stream, may_wait=is_live(source) and not decompress)
            for chunk, is_last in chunks:
                text = decoder.complete_lines(chunk, is_last) if chunk or is_last else ""
                if whole:
                    _check_lines(decoder.n_lines, name)
                if text or is_last or not chunk:
                    yield Piece(text, is_last)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        problem = f"the compressed data is cut short or damaged ({error}). Copy it again"
        if isinstance(error, OSError) and not decompress:
            problem = f"{error.strerror or error}. Give a readable file"
        raise CorpusError(f"{name}: {problem}.") from error


def _by_prefix(table: dict[bytes, Any], data: bytes) -> Any:
    """Return the value of the first pattern that matches the start of `data`, or None."""
    return next((value for pattern, value in table.items() if re.match(pattern, data)), None)


def _read_whole(stream: IO[Any], name: str) -> bytes:
    """Return the rest of the stream as bytes, stopping as soon as it passes a size limit."""
    data = io.BytesIO()
    data.writelines(_limited_chunks(stream, name))
    return data.getvalue()


def _inflate(stream: IO[bytes], name: str) -> bytes:
    """Read a compressed stream whole. A large one is measured first, since its file may be tiny."""
    chunks = _limited_chunks(stream, name)
    start = [*islice(chunks, _UNMEASURED_CHUNKS)]
    if not sum(map(len, chunks)):
        return b"".join(start)
    stream.seek(0)
    return _read_whole(stream, name)


def _limited_chunks(stream: IO[Any], name: str) -> Iterator[bytes]:
    """Yield the stream a MiB at a time, and raise `LimitError` once it passes a limit."""
    size = lines = line_bytes = 0
    while chunk := stream.read(2**20):
        if isinstance(chunk, str):
            chunk = chunk.encode(errors="surrogatepass")
        ends = [at for at in (chunk.find(b"\n"), chunk.find(b"\r")) if at >= 0]
        line_bytes += min(ends, default=len(chunk))
        if line_bytes > limits.MAX_LINE_BYTES:
            raise _long_line_error(name, lines + 1)
        if ends:
            line_bytes = len(chunk) - 1 - max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
        size, lines = size + len(chunk), lines + chunk.count(b"\n")
        _check_lines(lines, name)
        if size > limits.MAX_FILE_BYTES:
            raise LimitError(
                f"{name}: the text is past the limit of {limits.MAX_FILE_BYTES >> 20} MiB a file. "
                "Split it into several files."
            )
        yield chunk


def _check_lines(count: int, name: str) -> None:
    if count > limits.MAX_LINES:
        raise LimitError(
            f"{name} is past the limit of {limits.MAX_LINES:,} lines. Split it into several files."
        )


def _chunks(stream: Any, *, may_wait: bool) -> Iterator[tuple[bytes, bool]]:
    """Yield the bytes that have arrived and whether they are the last. A pause yields no bytes."""
    data = bytearray()
    while arrived := stream.read1(PIECE_BYTES):
        data += arrived
        if len(data) >= PIECE_BYTES or (may_wait and not _has_more(stream, _GATHERING_SECONDS)):
            yield bytes(data), False
            data.clear()
            if may_wait and not _has_more(stream, PAUSE_SECONDS):
                yield b"", False
    yield bytes(data), True


def _has_more(stream: Any, seconds: float) -> bool:
    try:
        return bool(select.select([stream], [], [], seconds)[0])
    except (OSError, ValueError):  # Windows cannot select on a pipe.
        return False


class _Decoder:
    """An incremental decoder that detects the encoding and returns only complete lines."""

    def __init__(self, name: str, encoding: str | None) -> None:
        self._name, self._encoding = name, encoding
        self._decoder: codecs.IncrementalDecoder | None = None
        self._unfinished_line, self.n_lines = "", 0

    def complete_lines(self, data: bytes, is_last: bool) -> str:
        """Return the text of the lines that `data` completes, and keep the rest for later."""
        text = self._unfinished_line + self._decode(data, is_last)
        # A carriage return at the very end may be the first half of a line ending.
        end = len(text) if is_last else text.rfind("\n") + 1 or text.rstrip("\r").rfind("\r") + 1
        if len(text) - end > limits.MAX_LINE_BYTES:
            raise _long_line_error(self._name, self.n_lines + 1)
        if "\0" in text:
            place = self._place_after(text[: text.index("\0")])
            raise CorpusError(
                f"{place}: binary data, not text. "
                "Unpack it if it is an archive, or name its encoding with --encoding."
            )
        text, self._unfinished_line = _normalise_lines(text[:end]), text[end:]
        self.n_lines += text.count("\n")
        return text

    def _decode(self, data: bytes, is_last: bool) -> str:
        try:
            if self._decoder is None:
                marked = _by_prefix(_BYTE_ORDER_MARKS, data)
                codec = marked or self._encoding or _unmarked_utf16(data)
                self._codec, self._is_certain = codec or "utf-8", codec is not None
                b"text".decode(self._codec, "ignore")  # This refuses codecs such as hex.
                self._decoder = codecs.getincrementaldecoder(self._codec)()
                if not marked and codecs.lookup(self._codec).name in ("utf-16", "utf-32"):
                    self._decoder.decode("".encode(self._codec))  # Supply the native-order mark.
            text = self._decoder.decode(data, is_last)
        except UnicodeDecodeError as error:
            text = self._fall_back(error)
        except (LookupError, ValueError):
            raise ConfigError(
                f"--encoding {self._codec} is not a text encoding. "
                "Try utf-8, utf-16, cp1252 or latin-1."
            ) from None
        # After valid UTF-8 beyond ASCII, an invalid byte is damage and not another encoding.
        self._is_certain |= not text.isascii()
        return text

    def _fall_back(self, error: UnicodeDecodeError) -> str:
        """Decode the failed chunk, and all later ones, as Windows-1252 or else as Latin-1."""
        data, has_warned = error.object, self._codec == "cp1252" and not self._encoding
        place = self._place_after(data[: error.start].decode(self._codec, "replace"))
        problem = f"{place}: byte 0x{data[error.start]:02x} is not valid {self._codec}"
        if not has_warned and (self._is_certain or _is_mostly_utf8(data)):
            hint = "Mend the file, or name its encoding with --encoding"
            raise CorpusError(f"{problem}. {hint}.") from None
        try:
            codec, text = "cp1252", data.decode("cp1252")
        except UnicodeDecodeError:
            codec, text = "latin-1", data.decode("latin-1")
        self._codec, self._decoder = codec, codecs.getincrementaldecoder(codec)()
        if not has_warned and "\0" not in text:  # Binary data is about to be refused.
            message = f"{problem}, so the file was read as {codec}. If it is not, give --encoding."
            warn(message, stacklevel=6)
        return text

    def _place_after(self, text: str) -> str:
        """Return `name:line` for the end of `text`, which follows the lines returned so far."""
        line = self.n_lines + _normalise_lines(text).count("\n") + 1
        return f"{self._name}:{line}"


def _long_line_error(name: str, line: int) -> LimitError:
    return LimitError(
        f"{name}:{line}: the line is past the limit of {limits.MAX_LINE_BYTES >> 20} MiB. "
        "Put each sentence on a line of its own."
    )


def _unmarked_utf16(data: bytes) -> str | None:
    """Return the codec if `data` looks like UTF-16 without a byte-order mark.

    In any script, spaces and line endings put zeros at only the even or only the odd offsets.
    """
    even, odd = data[: 2**16 : 2].count(0), data[1 : 2**16 : 2].count(0)
    if max(even, odd) <= max(3 * min(even, odd), min(len(data), 2**16) // 100, 1):
        return None
    codec = "utf-16-le" if odd > even else "utf-16-be"
    is_text = any(mark in data[: 2**16].decode(codec, "ignore") for mark in " \t\r\n()")
    return codec if is_text or 2 * max(even, odd) == len(data) else None


def _is_mostly_utf8(data: bytes) -> bool:
    """Return whether `data` has as many valid non-ASCII characters as invalid bytes.

    Such data is damaged UTF-8, whose valid characters Windows-1252 would garble.
    """
    valid = data.decode(errors="ignore")
    n_non_ascii = len(valid) - len(valid.encode("ascii", "ignore"))
    return n_non_ascii >= len(data) - len(valid.encode())


def _normalise_lines(text: str) -> str:
    """Return the text with line feeds for line endings, and without byte-order marks."""
    if "\r" in text:
        # A second conversion to Windows line endings doubles the carriage return.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\n" not in text:
        text = re.sub("[\x85\u2028\u2029]", "\n", text)
    # Concatenated files carry a byte-order mark each, and DOS ends a file with Ctrl-Z.
    return text.lstrip("\ufeff").replace("\n\ufeff", "\n").removesuffix("\x1a")
