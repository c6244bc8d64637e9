import pytest
from hypothesis import given, strategies as st
from seqeval import metrics

from grammar_torch.chunking import ChunkScores, chunk_scores
from grammar_torch.corpus import read_corpus
from grammar_torch.errors import CorpusError
from tests.chunking.reference import corpus

MARK = st.sampled_from(["O", "B-NP", "I-NP", "B-VP", "I-VP"])


@given(st.lists(st.lists(st.tuples(MARK, MARK), min_size=1, max_size=8), min_size=1, max_size=6))
def test_scores_agree_with_seqeval(tmp_path, pairs):
    marks = [[[pair[side] for pair in row] for row in pairs] for side in (0, 1)]
    corpora = []
    for rows in marks:
        path = tmp_path / "chunks.txt"
        path.write_text("\n".join("".join(f"w NN {mark}\n" for mark in row) for row in rows))
        corpora.append(read_corpus(path, format="conll"))
    scores = chunk_scores(*corpora)
    if not scores.by_label:
        assert scores.f1 == 0
        return
    report = metrics.classification_report(*marks, output_dict=True, zero_division=0)
    for label, counts in {**scores.by_label, "micro avg": scores.overall}.items():
        expected = [100 * report[label][name] for name in ("precision", "recall", "f1-score")]
        assert [counts.precision, counts.recall, counts.f1] == pytest.approx(expected)
        assert counts.gold == report[label]["support"]


def test_different_sentences_are_not_compared():
    with pytest.raises(CorpusError, match="2 gold sentences and 1"):
        chunk_scores(corpus("a", "b"), corpus("a"))
    with pytest.raises(CorpusError, match="1 tokens in gold and 2"):
        chunk_scores(corpus("a"), corpus("a b"))


def test_a_pattern_counts_under_its_own_length():
    gold, predicted = (
        [(0, 1, "A"), (1, 4, "A"), (4, 5, "A")],
        [(0, 1, "A"), (1, 3, "A"), (4, 5, "B")],
    )
    scores = ChunkScores.of([gold], [predicted])
    assert scores.by_length == {1: (1, 2, 2), 2: (0, 0, 1), 3: (0, 1, 0)}
