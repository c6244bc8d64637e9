from itertools import pairwise

import pytest
import torch

import grammar_torch as gt
from grammar_torch.errors import ChartError, CorpusError, GrammarError
from grammar_torch.plots import plot_span_marginals

# "a b c" has two trees, and the one with the phrase "a b" is three times as likely.
GRAMMAR = """
S -> L C [0.75] | A R [0.25]
L -> A B [1.0]
R -> B C [1.0]
A -> 'a' [1.0]
B -> 'b' [1.0]
C -> 'c' [1.0]
"""


def cells(figure):
    return figure.axes[0].images[0].get_array().astype(float).round(4).tolist()


def test_a_cell_is_at_its_first_and_last_token_and_brackets_do_not_bind():
    (sentence,) = gt.Corpus.from_tokens([["a", "b", "c"]], [[(1, 3)]])
    figure = plot_span_marginals(gt.from_nltk(GRAMMAR), sentence)
    assert cells(figure) == [[1, 0.75, 1], [None, 1, 0.25], [None, None, 1]]
    assert [patch.get_center().tolist() for patch in figure.axes[0].patches] == [[2, 1]]


def test_dropped_punctuation_has_no_row():
    grammar = gt.from_nltk(GRAMMAR)
    grammar.preprocessing = gt.Preprocessing(drop_punctuation=True)
    axes = plot_span_marginals(grammar, ["a", ",", "b", "c"]).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["a  0", "b  2", "c  3"]


def test_a_padded_chart_with_gradients_is_drawn():
    marginals = gt.TreeCRF(torch.zeros(1, 6, 6, requires_grad=True), [3]).span_marginals[0]
    assert cells(plot_span_marginals(marginals, ["a", "b", "c"]))[0] == [1, 0.5, 1]


def test_forty_tokens_have_room():
    figure = plot_span_marginals(torch.zeros(41, 41), ["typography"] * 40)
    figure.draw_without_rendering()
    for labels in figure.axes[0].get_xticklabels(), figure.axes[0].get_yticklabels():
        boxes = [label.get_window_extent() for label in labels]
        assert len(boxes) == 40 and not any(a.overlaps(b) for a, b in pairwise(boxes))


def test_what_cannot_be_drawn_is_refused():
    for chart in torch.zeros(1, 4, 4), torch.zeros(3, 3):
        with pytest.raises(ChartError, match=r"span_marginals\[0\]"):
            plot_span_marginals(chart, ["a", "b", "c"])
    with pytest.raises(GrammarError, match="no tree for 'c a'"):
        plot_span_marginals(gt.from_nltk(GRAMMAR), ["c", "a"])
    with pytest.raises(CorpusError):
        plot_span_marginals(torch.zeros(6, 6), "a b c")


def test_a_prior_and_an_ensemble_are_drawn_as_they_parse():
    tokens = ["a", "b", ",", "b", "a"]
    reading = gt.Preprocessing("words", drop_punctuation=True)
    own, advised = (
        gt.PCFG.random(gt.Vocabulary("ab"), 2, seed=0, preprocessing=reading) for _ in range(2)
    )
    advised.prior = gt.TextPrior.from_text([gt.Sentence(tuple(tokens))])
    grammars = own, gt.Ensemble([advised.prior]), advised, gt.Ensemble([own, advised.prior])
    alone, prior, *both = (cells(plot_span_marginals(each, tokens))[0][1] for each in grammars)
    assert abs(alone - prior) > 0.05
    assert both == pytest.approx([(alone + prior) / 2] * 2, abs=1e-4)  # Cells are rounded.


def test_a_long_sentence_fits_a_screen_and_has_positions():
    figure = plot_span_marginals(torch.zeros(282, 282), [f"w{at}" for at in range(281)])
    figure.draw_without_rendering()
    assert max(figure.bbox.size) < 1300
    labels = figure.axes[0].get_yticklabels()
    assert (labels[-1].get_text(), labels[-1].get_position()[1]) == ("w280  280", 280)
    boxes = [label.get_window_extent() for label in labels]
    assert len(boxes) > 20 and not any(a.overlaps(b) for a, b in pairwise(boxes))
