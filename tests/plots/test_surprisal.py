import math

import pytest

from grammar_torch.errors import ConfigError, LimitError
from grammar_torch.grammar import Surprisal
from grammar_torch.plots import plot_surprisal

INF = math.inf
SENTENCE = Surprisal(
    words=("$a$", ",", "zebra", "b"),
    terminals=("$a$", "", "zebra", "b"),
    surprisal=(3.0, 0.0, INF, INF),
    syntactic=(1.0, 0.0, 0.0, INF),
    lexical=(2.0, 0.0, INF, 0.0),
    status=("ok", "dropped", "unknown", "unreached"),
    end=INF,
)


def test_bars_stack_the_two_parts_and_infinity_is_marked_once():
    (axes,) = plot_surprisal(SENTENCE).axes
    syntactic, lexical, infinite = axes.containers
    assert [bar.get_height() for bar in syntactic] == [1, 0, 0, 0]
    assert (lexical[0].get_y(), lexical[0].get_height()) == (1, 2)
    assert infinite[0].get_center()[0] == pytest.approx(2)
    assert [text.get_text() for text in axes.texts] == ["3.0", "∞"]
    names = [label.get_text() for label in axes.get_xticklabels()]
    assert names == ["$a$", ",\n(dropped)", "zebra\n(unknown)", "b", "(end)"]


def test_no_sentences_and_too_many_are_refused():
    with pytest.raises(ConfigError, match=r"grammar\.surprisal"):
        plot_surprisal([])
    with pytest.raises(LimitError, match="13 sentences"):
        plot_surprisal([SENTENCE] * 13)
