"""What a notebook shows of each object. Tokens that look like markup or mathematics stay text."""

import re
from html import unescape
from io import StringIO
from xml.etree import ElementTree

import matplotlib
import pytest

import grammar_torch as gt
from grammar_torch.chunking import Trial, Trials

TOKENS = ["<b>", "&", "$x$"]
LABEL = "<b>&$x$"


@pytest.fixture(scope="module")
def corpus():
    """The awkward strings are its words, its tags and its labels."""
    tokens = [TOKENS, TOKENS[::-1]] * 5
    return gt.Corpus.from_tokens(tokens, [[(0, 3, "S"), (0, 2, LABEL)]] * 10, tokens)


def flat(corpus):
    tokens = [sentence.words for sentence in corpus]
    return gt.Corpus.from_tokens(tokens, [[(0, 2, LABEL), (2, 3, "Z")]] * len(corpus), tokens)


def table(corpus):
    return gt.PCFG.random(gt.Vocabulary(TOKENS), 2)


HTML = {
    "corpus": lambda c: c,
    "table": table,
    "sparse": gt.treebank_grammar,
    "neural": lambda c: gt.NeuralPCFG(gt.Vocabulary(TOKENS), nonterminals=2, embedding=8),
    "summary": lambda c: gt.summarise(table(c), c),
    "evaluation": lambda c: gt.evaluate(table(c), c),
    "comparison": lambda c: gt.compare_brackets(c, c),
    "clustering": gt.cluster_brackets,
    "chunker": lambda c: gt.train_chunker(flat(c)),
    "chunk scores": lambda c: gt.chunk_scores(flat(c), flat(c)),
    "explanation": lambda c: gt.train_chunker(flat(c)).explain(TOKENS, 0, 2, label=LABEL),
}
SVG = {
    "sentence": lambda c: c[0],
    "tree": lambda c: table(c).parse(TOKENS),
    "parse": lambda c: table(c).parse_all([TOKENS])[0],
}
PLOTS = {
    "tree": lambda c: gt.plots.plot_tree(c[0], c[0]),
    "spans": lambda c: gt.plots.plot_span_marginals(table(c), c[0]),
    "dendrogram": lambda c: gt.plots.plot_dendrogram(gt.cluster_brackets(c)),
}


def svg_texts(svg):
    return [node.text or "" for node in ElementTree.fromstring(svg).findall(".//{*}text")]


@pytest.mark.parametrize("name", HTML)
def test_html_keeps_tokens_as_text(name, corpus):
    shown = HTML[name](corpus)
    html = shown._repr_html_()
    assert "<b>" not in html and not re.search(r"&(?!\w+;|#)", html)
    pieces = re.split(r"<[^>]*>", html)
    assert all(piece.count("$") < 2 for piece in pieces)  # MathJax pairs them within a piece.
    assert all(token in unescape("".join(pieces)) for token in TOKENS)
    assert " at 0x" not in repr(shown)


@pytest.mark.parametrize("name", SVG)
def test_trees_draw_themselves_with_tokens_as_text(name, corpus):
    assert set(TOKENS) <= set(svg_texts(SVG[name](corpus)._repr_svg_()))


def test_brackets_that_form_no_tree_fall_back_on_the_repr():
    (sentence,) = gt.Corpus.from_tokens([TOKENS], [[(0, 2), (1, 3)]], allow_crossing=True)
    assert sentence._repr_svg_() is None


@pytest.mark.parametrize("name", PLOTS)
def test_plots_keep_tokens_as_text(name, corpus):
    svg = StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        PLOTS[name](corpus).savefig(svg, format="svg")
    written = " ".join(svg_texts(svg.getvalue()))
    assert all(token in written for token in TOKENS)


def test_a_plot_shows_itself_without_pyplot(corpus):
    assert gt.plots.plot_tree(corpus[0])._repr_png_().startswith(b"\x89PNG")


def test_of_two_thresholds_at_one_place_the_better_is_named():
    points = [Trial(1, t, 9, p, r, f) for t, p, r, f in [(0.1, 60, 90, 72), (0.8, 90, 50, 64)]]
    points.append(Trial(1, 0.9, 9, 90.1, 49.9, 63))
    (axes,) = gt.plots.plot_recall_precision(Trials("", tuple(points))).axes
    assert [text.get_text() for text in axes.texts] == ["θ = 0.1", "θ = 0.8"]
