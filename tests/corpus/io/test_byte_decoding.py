import bz2
import gzip
import lzma

import pytest

from grammar_torch.corpus import limits, read_text
from grammar_torch.errors import ConfigError, CorpusError, GrammarTorchWarning, LimitError
from tests.corpus.helpers import read

TEXT = "le café\n狗 叫\n"


@pytest.fixture
def decode(tmp_path):
    def run(data, encoding=None):
        (tmp_path / "file").write_bytes(data)
        return read_text(tmp_path / "file", encoding)

    return run


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n", "\u2028"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be"])
def test_unicode_with_any_line_ending(decode, codec, mark, ending):
    assert decode((mark + TEXT.replace("\n", ending)).encode(codec)) == TEXT


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_compression_is_found_from_the_content(decode, compress):
    assert decode(compress(TEXT.encode("utf-32"))) == TEXT
    with pytest.raises(CorpusError, match="cut short"):
        decode(compress(TEXT.encode())[:-9])


def test_joined_files_lose_every_mark(decode):
    assert decode(TEXT.encode("utf-8-sig") * 2 + b"\x1a") == TEXT * 2


def test_a_code_page_is_guessed_aloud_or_named(decode):
    with pytest.warns(GrammarTorchWarning, match="file:2: .*--encoding"):
        assert decode("a\n“café”".encode("cp1252")) == "a\n“café”"
    assert decode("кот".encode("koi8-r"), "koi8-r") == "кот"


@pytest.mark.parametrize(
    ("data", "encoding", "error", "message"),
    [
        (TEXT.encode() + b"\xe9", None, CorpusError, "file:3: byte 0xe9 .*--encoding"),
        (b"caf\xe9", "utf-8", CorpusError, "file:1: byte 0xe9"),
        (b"one\ntw\0\to", None, CorpusError, "file:2: binary"),
        (b"a", "klingon", ConfigError, "klingon"),
        (b"a", "hex", ConfigError, "hex"),
    ],
)
def test_bytes_that_are_no_text(decode, data, encoding, error, message):
    with pytest.raises(error, match=message):
        decode(data, encoding)


@pytest.mark.parametrize(
    ("limit", "value", "data", "message"),
    [
        ("MAX_FILE_BYTES", 2**20, b"a\n" * 2**20, "1 MiB a file"),
        ("MAX_LINE_BYTES", 2**20, b"a\nb\n" + b"c" * 2**21, "file:3: the line"),
        ("MAX_LINES", 10, b"\r" * 11, "10 lines"),
    ],
    ids=["file", "line", "lines"],
)
def test_size_limits_hold_after_decompression(decode, monkeypatch, limit, value, data, message):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(LimitError, match=message):
        decode(gzip.compress(data))


@pytest.mark.parametrize("format", ["penn", "untagged", "bare"])
def test_the_depth_limit(format):
    depth = limits.MAX_DEPTH + 2
    with pytest.raises(LimitError, match=":1: brackets nest past"):
        read("(S " * depth + "a" + ")" * depth, format=format)


def test_the_length_limit():
    assert len(read("a " * limits.MAX_TOKENS)[0]) == limits.MAX_TOKENS
    with pytest.raises(LimitError, match=":2: a sentence of 100,001 tokens"):
        read("a\n" + "a " * (limits.MAX_TOKENS + 1))
