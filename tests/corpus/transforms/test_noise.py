from itertools import combinations

import pytest

from grammar_torch.corpus import Corpus
from grammar_torch.errors import ConfigError
from tests.corpus.helpers import cross

# Fifty trees with eight inner spans each.
TREES = Corpus.from_tokens([list("abcdefghij")] * 50, [[(0, 1), (2, 6)]] * 50).with_brackets(
    "right"
)


def spans(corpus):
    return {(at, span) for at, sentence in enumerate(corpus) for span in sentence.spans}


@pytest.mark.parametrize("share", [0, 0.25, 1])
def test_exactly_that_share_is_dropped(share):
    dropped = TREES.drop_brackets(share, seed=3)
    assert spans(dropped) <= spans(TREES)
    assert len(spans(TREES) - spans(dropped)) == 400 * share
    assert all(sentence.brackets[0][:2] == (0, 10) for sentence in dropped)


def test_a_larger_share_drops_the_same_brackets_and_more():
    assert spans(TREES.drop_brackets(0.6)) < spans(TREES.drop_brackets(0.3))


@pytest.mark.parametrize("share", [0, 0.25, 1])
def test_exactly_that_share_is_displaced(share):
    moved = spans(TREES.displace_brackets(share, seed=3))
    assert len(moved - spans(TREES)) == len(spans(TREES) - moved) == 400 * share
    assert all(0 <= i < j - 1 < 10 for _, (i, j) in moved)


@pytest.mark.parametrize("transform", [Corpus.drop_brackets, Corpus.displace_brackets])
def test_the_seed_decides(transform):
    assert transform(TREES, 0.5, 1) == transform(TREES, 0.5, 1) != transform(TREES, 0.5, 2)
    with pytest.raises(ConfigError, match="from 0 to 1"):
        transform(TREES, 30, 1)


def test_the_subset_without_crossing_is_maximal():
    noisy = TREES.displace_brackets(0.4)
    nested = noisy.without_crossing()
    assert spans(nested) < spans(noisy)
    for before, after in zip(noisy, nested, strict=True):
        assert not any(cross(*pair) for pair in combinations(after.spans, 2))
        lost = set(before.spans) - set(after.spans)
        assert all(any(cross(span, kept) for kept in after.spans) for span in lost)
