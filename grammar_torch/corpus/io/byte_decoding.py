"""From the bytes of a file, compressed or not, to text with plain line feeds."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from grammar_torch.corpus import limits
from grammar_torch.errors import ConfigError, CorpusError, GrammarTorchWarning, LimitError
from grammar_torch.files.storage import PathLike

STANDARD_INPUT = "-"

_CHUNK_BYTES = 2**20
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def source_name(source: PathLike | IO[Any]) -> str:
    if hasattr(source, "read"):
        return str(getattr(source, "name", "<stream>"))
    return "<stdin>" if source == STANDARD_INPUT else str(source)


def read_text(path: PathLike | IO[Any], encoding: str | None = None) -> str:
    """The text of a file, a stream or "-", with every line ending a line feed.

    gzip, bzip2 and xz are found from the content, as are UTF-8, UTF-16 and UTF-32.
    Other bytes are read as Windows-1252, with a warning, unless `encoding` is given.
    """
    name = source_name(path)
    with reading_errors(name):
        data = _decompressed(_read_bytes(path, name), name)
    if isinstance(path, io.TextIOBase):
        encoding = "utf-8"
    text = _decode(data, name, encoding)
    refuse_binary(text, name)
    text = plain_lines(text)
    if text.count("\n") > limits.MAX_LINES:
        raise LimitError(
            f"{name} is past the limit of {limits.MAX_LINES:,} lines. Split it into several files."
        )
    return text


@contextmanager
def reading_errors(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CorpusError(f"{name}: {error.strerror or error}. Give a readable file.") from error


@contextmanager
def decompression_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise CorpusError(
            f"{name}: the compressed data is cut short or damaged ({error}). Copy it again."
        ) from error


def refuse_binary(text: str, name: str, lines_before: int = 0) -> None:
    if "\0" in text:
        line = lines_before + _last_line(text[: text.index("\0")])
        raise CorpusError(
            f"{name}:{line}: binary data, not text. "
            "Unpack it if it is an archive, or name its encoding with --encoding."
        )


def long_line_error(name: str, line: int) -> LimitError:
    return LimitError(
        f"{name}:{line}: the line is past the limit of {limits.MAX_LINE_BYTES >> 20} MiB. "
        "Put each sentence on a line of its own."
    )


def decompressor_for(start: bytes) -> Callable[[IO[bytes]], Any] | None:
    return next((opens for magic, opens in _DECOMPRESSORS.items() if re.match(magic, start)), None)


def _read_bytes(source: Any, name: str) -> bytes:
    if source == STANDARD_INPUT:
        return _read_within_limits(getattr(sys.stdin, "buffer", sys.stdin), name)
    if hasattr(source, "read"):
        return _read_within_limits(source, name)
    with Path(source).expanduser().open("rb") as stream:
        return _read_within_limits(stream, name)


def _decompressed(data: bytes, name: str) -> bytes:
    if decompressor := decompressor_for(data):
        with decompression_errors(name), decompressor(io.BytesIO(data)) as stream:
            return _read_within_limits(stream, name)
    return data


def _read_within_limits(stream: IO[Any], name: str) -> bytes:
    whole, line_bytes = io.BytesIO(), 0
    while chunk := stream.read(_CHUNK_BYTES):
        if isinstance(chunk, str):
            chunk = chunk.encode(errors="surrogatepass")
        ends = [at for at in (chunk.find(b"\n"), chunk.find(b"\r")) if at >= 0]
        line_bytes += min(ends, default=len(chunk))
        if line_bytes > limits.MAX_LINE_BYTES:
            raise long_line_error(name, whole.getvalue().count(b"\n") + 1)
        if ends:
            line_bytes = len(chunk) - 1 - max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
        whole.write(chunk)
        if whole.tell() > limits.MAX_FILE_BYTES:
            raise LimitError(
                f"{name}: the text is past the limit of {limits.MAX_FILE_BYTES >> 20} MiB a file. "
                "Split it into several files."
            )
    return whole.getvalue()


def _decode(data: bytes, name: str, encoding: str | None) -> str:
    codec, is_certain = choose_codec(data, encoding)
    try:
        return data.decode(codec)
    except UnicodeDecodeError as error:
        return as_code_page(error, codec, is_certain, name)[1]
    except ValueError:
        raise _no_encoding(codec) from None


def choose_codec(start: bytes, encoding: str | None) -> tuple[str, bool]:
    """The codec of a text that starts so, and whether that is more than the default of UTF-8."""
    marked = next((codec for mark, codec in _MARKS.items() if start.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(start)
    try:
        b"text".decode(codec or "utf-8", "ignore")
    except (LookupError, ValueError):
        raise _no_encoding(str(codec)) from None
    return codec or "utf-8", codec is not None


def _no_encoding(codec: str) -> ConfigError:
    return ConfigError(
        f"--encoding {codec} is not a text encoding. Try utf-8, utf-16, cp1252 or latin-1."
    )


def as_code_page(
    error: UnicodeDecodeError, codec: str, is_certain: bool, name: str, lines_before: int = 0
) -> tuple[str, str]:
    """A code page, and the bytes that `codec` failed on as its text; an error if none may serve."""
    data = error.object
    line = lines_before + _last_line(data[: error.start].decode(codec, "replace"))
    problem = f"{name}:{line}: byte 0x{data[error.start]:02x} is not valid {codec}"
    if is_certain or _is_mostly_utf8(data):
        cure = "Mend the file, or name its encoding with --encoding"
        raise CorpusError(f"{problem}. {cure}.") from None
    try:
        codec, text = "cp1252", data.decode("cp1252")
    except UnicodeDecodeError:
        codec, text = "latin-1", data.decode("latin-1")
    if "\0" not in text:
        message = f"{problem}, so the file was read as {codec}. If it is not, give --encoding."
        warnings.warn(message, GrammarTorchWarning, stacklevel=4)
    return codec, text


def _unmarked_utf16(data: bytes) -> str | None:
    """Spaces and line ends put a zero in every other byte, whatever the script."""
    even, odd = data[: 2**16 : 2].count(0), data[1 : 2**16 : 2].count(0)
    if max(even, odd) <= max(3 * min(even, odd), min(len(data), 2**16) // 100, 1):
        return None
    codec = "utf-16-le" if odd > even else "utf-16-be"
    is_text = any(mark in data[: 2**16].decode(codec, "ignore") for mark in " \t\r\n()")
    return codec if is_text or 2 * max(even, odd) == len(data) else None


def _is_mostly_utf8(data: bytes) -> bool:
    """Reading damaged UTF-8 as a code page would garble the characters that are sound."""
    sound = data.decode(errors="ignore")
    sound_accents = len(sound) - len(sound.encode("ascii", "ignore"))
    return sound_accents >= len(data) - len(sound.encode())


def plain_lines(text: str) -> str:
    if "\r" in text:
        # A doubled carriage return is what a second conversion to Windows endings leaves.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\n" not in text:
        text = re.sub("[\x85\u2028\u2029]", "\n", text)
    # Joined files carry a byte-order mark each, and DOS ends a file with Ctrl-Z.
    return text.lstrip("\ufeff").replace("\n\ufeff", "\n").removesuffix("\x1a")


def _last_line(text: str) -> int:
    return plain_lines(text).count("\n") + 1
