"""A tree, with the brackets that cross a gold tree's marked."""

from dataclasses import dataclass, field
from functools import lru_cache
from itertools import accumulate
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path

from grammar_torch.corpus import Bracket, Sentence, Span
from grammar_torch.corpus.brackets import walk
from grammar_torch.errors import CorpusError
from grammar_torch.evaluation.spans import count_crossing, paired
from grammar_torch.plots.canvas import (
    finished,
    legend_below,
    panels,
    refuse_too_long,
    shortened,
    without_glyph_warnings,
)
from grammar_torch.plots.fonts import families_for

if TYPE_CHECKING:
    from nltk import Tree

_POINTS = 9
# In inches, as are the coordinates of the drawing.
_LEVEL, _LINE, _GAP, _PAGE, _LEAST_WIDTH = 0.36, 0.2, 0.09, 11.0, 3.6
_PLAIN, _CROSSING = "0.35", "#c1121f"


@dataclass
class _Node:
    label: str
    x: float = 0.0
    y: float = 0.0
    crosses: bool = False
    children: list["_Node"] = field(default_factory=list)


def plot_tree(
    tree: "Tree | Sentence", gold: "Tree | Sentence | None" = None, *, ax: Axes | None = None
) -> Figure:
    """Draw `tree`. Its phrases that cross a bracket of `gold` are red, boxed and dashed.

    `tree` may be over the words of `gold` or over its tags. Words stand upright where they would
    otherwise make the picture wider than a page. Text keeps its size on a given `ax`, so a long
    sentence needs a wide one.
    """
    sentence = _as_sentence(tree)
    refuse_too_long(len(sentence))
    crossing = set() if gold is None else _crossing(sentence, _as_sentence(gold))
    words = [shortened(word) for word in sentence.words]
    columns = _label_widths(sentence)
    roomy = [max(column, _width(word) + _GAP) for column, word in zip(columns, words, strict=True)]
    upright = sum(roomy) > max(_PAGE, 1.2 * sum(columns))
    edges = list(accumulate(columns if upright else roomy, initial=0.0))
    centres = [(edges[at] + edges[at + 1]) / 2 for at in range(len(words))]
    nodes = _place(sentence, centres, crossing)

    width = max(edges[-1] + 2 * _LINE, _LEAST_WIDTH)
    words_top = -_LINE / 2 if sentence.tags else 0.0
    bottom = words_top - (max(map(_width, words)) + _GAP if upright else _LINE)
    top = max(node.y for node in nodes) + _LINE
    (axes,) = panels(ax, width + 0.1, top - bottom + (0.35 if gold is None else 0.65))
    against = "" if gold is None else ", against the gold tree"
    axes.set_title(f"Tree of {len(words)} token{'s' * (len(words) > 1)}{against}", size=10)
    axes.set(xlim=((edges[-1] - width) / 2, (edges[-1] + width) / 2), ylim=(bottom, top))
    axes.set_axis_off()
    _draw(axes, nodes)
    y, edge = (words_top - _GAP / 2, "top") if upright else (bottom + _GAP / 2, "baseline")
    for x, word in zip(centres, words, strict=True):
        _write(axes, x, y, word, va=edge, rotation=90 * upright, style="italic")
    if gold is not None:
        label = f"crosses a gold bracket: {len(crossing)} of {len(sentence.spans)} spans"
        mark = Line2D([], [], color=_CROSSING, linestyle="--", label=label)
        legend_below(axes, 4, handles=[mark], fontsize=_POINTS)
    return finished(axes)


def _as_sentence(tree: "Tree | Sentence") -> Sentence:
    if not isinstance(tree := getattr(tree, "sentence", tree), Sentence):
        tree = Sentence.from_tree(tree, keep_function_tags=True)
    if not tree.words:
        raise CorpusError("The tree has no tokens, so there is nothing to draw.")
    return tree


def _crossing(sentence: Sentence, gold: Sentence) -> set[Span]:
    paired([gold], [sentence])  # Refuses trees over different tokens.
    return {span for span in sentence.spans if count_crossing([span], gold.spans, len(gold))}


@lru_cache(maxsize=1024)
def _width(text: str) -> float:
    font = FontProperties(family=families_for(text), size=_POINTS)
    with without_glyph_warnings():
        return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] / 72


def _label_widths(sentence: Sentence) -> list[float]:
    """The room that each token needs for its tag, and for its share of each label above it."""
    widths = [_LINE] * len(sentence)
    tags = [Bracket(at, at + 1, tag) for at, tag in enumerate(sentence.tags or ())]
    for start, end, label in [*tags, *sentence.brackets]:
        share = (_width(shortened(label or "")) + _GAP) / (end - start)
        widths[start:end] = [max(width, share) for width in widths[start:end]]
    return widths


def _place(sentence: Sentence, centres: list[float], crossing: set[Span]) -> list[_Node]:
    """Every node: the tokens in a row, and each phrase one level above its highest child."""
    nodes = []
    path = [_Node("")]
    for step in walk(sentence):
        if isinstance(step, Bracket):
            path.append(_Node(step.label or "", crosses=step[:2] in crossing))
            continue
        if step is None:
            node = path.pop()
            node.x = (node.children[0].x + node.children[-1].x) / 2
            node.y = max(child.y for child in node.children) + _LEVEL
        else:
            node = _Node(sentence.tags[step] if sentence.tags else "", centres[step])
        path[-1].children.append(node)
        nodes.append(node)
    return nodes


def _draw(axes: Axes, nodes: list[_Node]) -> None:
    """Square branches, which cannot run through another phrase however uneven the tree is."""
    for crosses, colour, style in [(False, _PLAIN, "-"), (True, _CROSSING, "--")]:
        branches = []
        for node in nodes:
            if node.crosses == crosses and node.children:
                first, last = node.children[0], node.children[-1]
                branches.append([(first.x, node.y), (last.x, node.y)])
                branches += [[(child.x, node.y), (child.x, child.y)] for child in node.children]
        axes.add_collection(
            LineCollection(branches, colors=colour, linestyles=style, linewidths=0.9 + crosses / 2)
        )
    for node in nodes:
        if node.label:
            edge, colour = (_CROSSING, _CROSSING) if node.crosses else ("none", "black")
            box = {"facecolor": "white", "edgecolor": edge, "pad": 1.5}
            label, y = shortened(node.label), node.y - _GAP / 2
            _write(axes, node.x, y, label, va="baseline", color=colour, bbox=box)


def _write(axes: Axes, x: float, y: float, text: str, **style: Any) -> None:
    axes.text(x, y, text, ha="center", size=_POINTS, parse_math=False, in_layout=False, **style)
