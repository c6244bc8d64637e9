"""The published counts of real corpora, and agreement with other readers."""

import nltk
import pytest
from seqeval.metrics.sequence_labeling import get_entities

from grammar_torch.corpus import Corpus, read_corpus
from grammar_torch.errors import CorpusError, GrammarTorchWarning

TREEBANK = "nltk_data/corpora/treebank"


@pytest.mark.parametrize(
    ("name", "format", "sentences", "tokens"),
    [
        ("wsj-tags/train.mrg.gz", "penn", 30_060, 731_677),
        ("wsj-tags/dev.mrg.gz", "penn", 1336, 32_092),
        ("wsj-tags/test.mrg.gz", "penn", 1083, 26_595),
        ("craft", "penn", 22_480, 576_703),
        ("conll2000", "conll", 8936 + 2012, 211_727 + 47_377),
    ],
)
def test_counts(data, name, format, sentences, tokens):
    corpus = read_corpus(data / name)
    assert (corpus.format, len(corpus), corpus.token_count) == (format, sentences, tokens)


def test_the_nltk_sample(data, monkeypatch):
    monkeypatch.setattr(nltk.data, "path", [str(data / "nltk_data")])
    monkeypatch.delattr(nltk, "download")
    corpus = read_corpus("nltk:treebank")
    assert (len(corpus), corpus.token_count, max(map(len, corpus))) == (3914, 94_084, 249)


def test_nltk_reads_the_same_trees(extra_data):
    path = extra_data / "evalb/perturbed.gld"
    trees = map(nltk.Tree.fromstring, path.read_text().splitlines())
    assert Corpus.from_trees(trees) == read_corpus(path)


def test_three_annotations_of_one_text_agree(data):
    files = (sorted((data / TREEBANK / name).glob("wsj_*"))[:19] for name in ("tagged", "parsed"))
    tagged, untagged = map(read_corpus, files)
    trees = read_corpus([data / TREEBANK / f"combined/wsj_{n:04}.mrg" for n in range(1, 20)])
    assert [(len(s), s.brackets) for s in untagged] == [(len(s), s.brackets) for s in trees]
    # The .pos files tag a full stop inside "S.p.A.", and so on: a few boundaries differ.
    assert len({s.words for s in tagged} & {s.words for s in untagged}) >= 0.97 * len(trees)


def test_chunks_agree_with_seqeval(data):
    path = data / "conll2000/test.txt"
    paragraphs = path.read_text().strip().split("\n\n")
    for sentence, rows in zip(read_corpus(path), paragraphs, strict=True):
        chunks = get_entities([row.split()[-1] for row in rows.splitlines()])
        assert sentence.brackets == tuple((i, last + 1, label) for label, i, last in chunks)


@pytest.mark.parametrize(("part", "chunks"), [("train", 54_758), ("test", 12_335)])
def test_base_noun_phrases(data, part, chunks):
    assert sum(len(s.brackets) for s in read_corpus(data / f"base-np/{part}.txt")) == chunks


def test_atis(data):
    parts = [read_corpus(data / f"ud-atis/*-{part}.conllu") for part in ("train", "dev", "test")]
    assert [(len(p), p.terminals) for p in parts] == [(4274, "tags"), (572, "tags"), (586, "tags")]
    assert sum(len(s.brackets) < len(s) for part in parts for s in part) == 100


@pytest.mark.filterwarnings("ignore:.*--encoding", "ignore:Dropped 1 ")
def test_other_treebanks(extra_data):
    icelandic = read_corpus(extra_data / "formats/*.psd")
    assert (icelandic.format, len(icelandic)) == ("psd", 1844)
    assert not any(word == "0" or word[0] in "*{" for s in icelandic for word in s.words)
    assert read_corpus(extra_data / "formats/*.tbf")[0].words[:2] == ("El", "grupo")
    with pytest.raises(CorpusError, match=r"ptb:794: "):
        read_corpus(extra_data / "formats/*.ptb")
    with pytest.warns(GrammarTorchWarning, match="Skipped 5 bad"):
        assert len(read_corpus(extra_data / "formats/*.ptb", skip_bad=True)) == 195
