import gzip
import io
import os
import random
import tracemalloc

import pytest

from grammar_torch.corpus import read_corpus
from grammar_torch.corpus.io import byte_decoding, reading
from grammar_torch.corpus.io.reading import stream_corpus
from grammar_torch.errors import CorpusError, GrammarTorchWarning
from tests.corpus.helpers import words
from tests.corpus.layouts import LAYOUTS, file_of, random_tree

pytestmark = pytest.mark.filterwarnings("ignore::grammar_torch.errors.GrammarTorchWarning")


class LineByLine(io.BufferedReader):
    """A stream on which one line arrives at a time."""

    def read1(self, size=-1):
        return self.readline()


def placed(sentences):
    return [(s, s.source.rpartition(":")[2], s.extras) for s in sentences]


def streamed(sources, **options):
    return [sentence for part in stream_corpus(sources, **options) for sentence in part]


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(byte_decoding, "PIECE_BYTES", 601)


@pytest.fixture
def pipe(monkeypatch):
    """Standard input as a pipe, and the function that writes to it."""
    monkeypatch.setattr(byte_decoding, "PAUSE_SECONDS", 0.01)
    read_end, write_end = os.pipe()
    with os.fdopen(read_end) as stdin, os.fdopen(write_end, "wb", buffering=0) as stream:
        monkeypatch.setattr("sys.stdin", stdin)
        yield lambda text: stream.write(text.encode())


@pytest.mark.parametrize("name", [name for name, layout in LAYOUTS.items() if layout.format])
def test_pieces_give_what_the_whole_file_gives(name, tmp_path, small_pieces, monkeypatch):
    layout, generator = LAYOUTS[name], random.Random(name)
    text = file_of(layout, [random_tree(generator) for _ in range(30)])
    (path := tmp_path / "corpus").write_text(text, encoding="utf-8")
    whole = placed(read_corpus(path, column=layout.column))
    assert placed(streamed(path, column=layout.column)) == whole

    monkeypatch.setattr(byte_decoding, "PIECE_BYTES", 1)
    with LineByLine(io.FileIO(path)) as stream:
        assert placed(streamed(stream, column=layout.column)) == whole


@pytest.mark.parametrize(
    ("top", "part", "options"),
    [
        ("@UTF8\n@Begin\n", "*CHI:\tmore\n\tmilk .\n%mor:\tqn|more\n\tn|milk .\n", {}),
        ("", ">a\nGGGAAACCCU\n(((...))).\n(({...})), [-1.5]\n>b\nGGGA\nAACC\n", {}),
        ("s,word\n", "1,a\n1,bell\n2,it\n2,fell\n", {"column": "word", "group_by": "s"}),
        ("n,word\n", "1,a\n2,bell\n3,rang\n", {"column": 2, "group_by": 1}),
        ("n,word\n", "1,a\n2,bell\n\n", {"column": "word", "format": "rows"}),
        ("", '{"t": "a bell", "n": 1}\n', {"column": "t"}),
        ("", "(NP a bell) rang\nit fell\n(NP we) (VP left it)\n", {}),
        ("", "(S (NP (NN bell) (-LRB- ()\n  (JJ old) (-RRB- ))) (VP (VBD rang))) (p=0.5)\n", {}),
    ],
)
def test_other_layouts_in_pieces(top, part, options, tmp_path, small_pieces, monkeypatch):
    (path := tmp_path / "corpus").write_text(top + part * 30)
    whole = placed(read_corpus(path, **options))
    assert len(whole) >= 30
    assert placed(streamed(path, **options)) == whole
    monkeypatch.setattr(byte_decoding, "PIECE_BYTES", 1)
    with LineByLine(io.FileIO(path)) as stream:
        assert placed(streamed(stream, **options)) == whole


@pytest.mark.parametrize(
    "name",
    ["formats/*.psd", "formats/*.ptb", "nltk_data/corpora/treebank/[pt]a*", "ud-atis/*dev.conllu"],
)
def test_real_corpora_in_pieces(data, name, monkeypatch):
    monkeypatch.setattr(byte_decoding, "PIECE_BYTES", 4001)
    whole = read_corpus(data / name, skip_bad=True)
    assert placed(streamed(data / name, skip_bad=True)) == placed(whole)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_bytes_may_be_cut_anywhere(save, tmp_path, small_pieces):
    lines = ["a bell rang"] * 100 + ["the café is éé", "it fell"] * 700
    (path := tmp_path / "text").write_bytes(save("\n".join(lines)))
    sentences = streamed(path)
    assert words(sentences) == lines
    assert sentences[-1].source.endswith(":1500")


@pytest.mark.parametrize("read", [read_corpus, streamed])
@pytest.mark.parametrize("codec", ["utf-16", "utf-32"])
def test_a_named_encoding_needs_no_byte_order_mark(read, codec, tmp_path):
    mark = "".encode(codec)
    (path := tmp_path / "text").write_bytes("the café\n".encode(codec).removeprefix(mark))
    assert words(read(path, encoding=codec)) == ["the café"]


def test_a_late_byte_that_windows_1252_lacks_gives_no_second_warning(tmp_path, small_pieces):
    (path := tmp_path / "text").write_bytes(b"caf\xe9\n" + b"a b\n" * 500 + b"a\x81")
    with pytest.warns(GrammarTorchWarning, match="text:1: .* cp1252") as caught:
        assert words(streamed(path))[::501] == ["café", "a\x81"]
    assert len(caught) == 1


@pytest.mark.parametrize("damage", [b"\xff", b"\0"])
def test_a_late_bad_byte_is_placed(damage, tmp_path, small_pieces):
    (path := tmp_path / "text").write_bytes("é b\n".encode() * 500 + damage)
    with pytest.raises(CorpusError, match="text:501: "):
        streamed(path)


@pytest.mark.parametrize(
    ("options", "exchanges"),
    [
        ({}, {"a b\n": "a b", "(a (b b)) a\n": "a b b a", "(a b)\n": "a b"}),
        ({}, {"( (S (NP (PRP it))\n  (VP (VBD fell))) )\n( (S\n": "it fell", " (UH oh)))\n": "oh"}),
        ({}, {"a DT B-NP\nbell NN I-NP\n\nit PRP": "a bell", " B-NP\n\n": "it"}),
        ({"column": "text"}, {'id,text\n1,a b\n2,"c\n': "a b", 'd"\n': "c d"}),
        ({"tokenise": True}, {"It fell.\n": "It fell .", "no stop, yet\n": "no stop , yet"}),
    ],
)
def test_a_pipe_is_answered_while_it_is_open(pipe, options, exchanges):
    parts = stream_corpus("-", **options)
    for sent, answer in exchanges.items():
        pipe(sent)
        assert words(next(parts)) == [answer]


def test_a_damaged_tree_does_not_hold_up_the_next(pipe):
    pipe("(S (NP (PRP it)) (VP (VBD fell))\n(S (NP (PRP we)) (VP (VBD ran)))\n")
    with pytest.warns(GrammarTorchWarning, match="Skipped 1 bad"):
        assert words(next(stream_corpus("-", skip_bad=True))) == ["we ran"]


def test_an_ambiguous_file_follows_a_later_one(tmp_path):
    (tmp_path / "1").write_text("(a b)")
    (tmp_path / "2").write_text("(a (b b) a)")
    assert words(streamed(tmp_path)) == ["a b", "a b b a"]


def test_memory_is_flat(tmp_path, monkeypatch):
    monkeypatch.setattr(byte_decoding, "PIECE_BYTES", 2**11)
    monkeypatch.setattr(reading, "PART_SENTENCES", 25)

    def peak(count):
        trees = (f"(S (NP (NN w{n})) (VP (VBD fell)))\n(X (-NONE- *))\n" for n in range(count))
        (path := tmp_path / "trees").write_text("".join(trees))
        tracemalloc.start()
        assert sum(map(len, stream_corpus(path))) == count
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(1000) < 1.5 * peak(200)
