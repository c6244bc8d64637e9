import io
import warnings
from xml.etree import ElementTree

import matplotlib
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

from grammar_torch.clustering import cluster_brackets
from grammar_torch.corpus import Corpus
from grammar_torch.errors import GrammarTorchWarning
from grammar_torch.plots import fonts, plot_dendrogram, plot_tree


@pytest.fixture
def installed(monkeypatch):
    """The files of the system's fonts. To begin with there are only matplotlib's own."""
    paths, manager = [], font_manager.fontManager
    own = [font for font in manager.ttflist if font.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(manager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    monkeypatch.setattr(fonts, "_families", {})
    return paths


def dendrogram(word):
    corpus = Corpus.from_tokens([["a", word, "b"]] * 2, [[(0, 2)]] * 2)
    return plot_dendrogram(cluster_brackets(corpus, min_count=1), None)


def test_a_missing_font_is_named_once(installed):
    with pytest.warns(GrammarTorchWarning, match="猫.*Noto Sans CJK") as caught:
        dendrogram("猫").savefig(io.BytesIO(), dpi=20)
    assert len(caught) == 1


def test_an_installed_font_draws_what_the_usual_one_lacks(installed, tmp_path):
    builder, names = FontBuilder(1000), [".notdef", "cat"]
    builder.setupGlyphOrder(names)
    builder.setupCharacterMap({ord("猫"): "cat"})
    builder.setupGlyf({name: TTGlyphPen(None).glyph() for name in names})
    builder.setupHorizontalMetrics(dict.fromkeys(names, (1000, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Cat", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(tmp_path / "cat.ttf")
    installed.append(str(tmp_path / "cat.ttf"))
    with warnings.catch_warnings(action="error"):
        dendrogram("猫").draw_without_rendering()  # Here matplotlib would warn of a box.


def test_control_characters_leave_svg_valid():
    [sentence] = Corpus.from_tokens([["a\x01", "\x1b[0m", "\uffff"]], [[(0, 2)]])
    drawn = [sentence._repr_svg_()]
    for figure in (plot_tree(sentence), dendrogram("a\x01")):
        figure.savefig(text := io.StringIO(), format="svg")
        drawn.append(text.getvalue())
    for svg in drawn:
        assert ElementTree.fromstring(svg).tag.endswith("svg") and r"a\x01" in svg
