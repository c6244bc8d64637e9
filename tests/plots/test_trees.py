from itertools import combinations

import pytest
from nltk import Tree

import grammar_torch as gt
from grammar_torch.errors import CorpusError, LimitError
from grammar_torch.plots import plot_tree

GOLD = Tree.fromstring("(S (NP (DT the) (NN dog)) (VP (VBD saw) (NP (PRP us))))")


def boxed(figure):
    texts = figure.axes[0].texts
    return [t.get_text() for t in texts if t.get_bbox_patch() and t.get_bbox_patch().get_ec()[3]]


@pytest.mark.parametrize("leaves", ["the dog saw us", "DT NN VBD PRP"])
def test_only_the_crossing_phrases_are_marked(leaves):
    tree = Tree.fromstring("(A (B (T {}) (C (T {}) (T {}))) (T {}))".format(*leaves.split()))
    figure = plot_tree(tree, GOLD)
    assert sorted(boxed(figure)) == ["B", "C"]
    assert figure.axes[0].get_legend().texts[0].get_text().endswith("2 of 3 spans")
    assert boxed(plot_tree(GOLD, GOLD)) == boxed(plot_tree(tree)) == []


def test_no_texts_overlap_with_forty_tokens():
    clauses = gt.toy_treebank(100).filter_length(10, 10)[:4]
    sentence = gt.Sentence.from_tree(Tree("S", [clause.to_tree() for clause in clauses]))
    figure = plot_tree(sentence)
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert len(boxes) == 2 * 40 + len(sentence.brackets)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert figure.get_figwidth() < 14


@pytest.mark.parametrize("brackets", [[], [(0, 1)], [(0, 1, "A"), (0, 1, "B")]])
def test_one_token_is_drawn(brackets):
    (sentence,) = gt.Corpus.from_tokens([["word"]], [brackets])
    assert plot_tree(sentence).axes[0].texts[-1].get_text() == "word"


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(CorpusError, match="token 1 is 'the' in gold"):
        plot_tree(Tree("S", ["a", "cat"]), GOLD)
    with pytest.raises(CorpusError, match="no tokens"):
        plot_tree(Tree("S", []))
    with pytest.raises(LimitError, match="401 tokens"):
        plot_tree(Tree("S", ["a"] * 401))
