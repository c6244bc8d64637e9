import pytest

from grammar_torch.chunking import (
    Trial,
    Trials,
    chunk_scores,
    cross_validate,
    learning_curve,
    recall_precision_curve,
    train_chunker,
)
from grammar_torch.errors import ConfigError
from tests.chunking.reference import corpus


@pytest.mark.parametrize("options", [{}, {"learn_weights": True}])
def test_cross_validation_equals_training_on_each_half(toy, options):
    toy = toy[:40]
    trials = cross_validate(train_chunker(toy, **options), [0, 2], [0.3, 0.7], folds=2)
    assert [trial[:2] for trial in trials.points] == [(0, 0.3), (0, 0.7), (2, 0.3), (2, 0.7)]
    for context, threshold, sentences, *scores in trials.points:
        first, second = (
            train_chunker(rest, context=context, threshold=threshold, **options).chunk_corpus(held)
            for rest, held in [(toy[20:], toy[:20]), (toy[:20], toy[20:])]
        )
        expected = chunk_scores(toy, first + second)
        assert [sentences, *scores] == [20, expected.precision, expected.recall, expected.f1]
    assert trials.best.f1 == max(trial.f1 for trial in trials.points)


def test_a_higher_threshold_trades_recall_for_precision(toy, toy_test):
    chunker = train_chunker(toy)
    low, high = recall_precision_curve(chunker, toy_test, [0.1, 0.9]).points
    assert low.recall > high.recall and low.precision < high.precision
    assert high.f1 == chunker.with_settings(threshold=0.9).evaluate(toy_test).f1


@pytest.mark.filterwarnings("ignore:.*never saw")
def test_learning_curve(toy, toy_test):
    points = learning_curve(train_chunker(toy), toy_test).points
    assert [trial.sentences for trial in points] == [4, 8, 15, 30, 60, 120]
    assert points[1].f1 == train_chunker(toy[:8]).evaluate(toy_test).f1


@pytest.mark.parametrize(
    "call",
    [
        lambda chunker: cross_validate(chunker, folds=1),
        lambda chunker: cross_validate(chunker, folds=3),
        lambda chunker: cross_validate(chunker, folds=2),
        lambda chunker: cross_validate(chunker, contexts=[]),
        lambda chunker: recall_precision_curve(chunker, chunker.corpus, [2]),
        lambda chunker: learning_curve(chunker, chunker.corpus, [3]),
    ],
)
def test_impossible_requests(call):
    with pytest.raises(ConfigError):
        call(train_chunker(corpus("[ a ] b", "b")))


def trials(*scores, context=3):
    return tuple(Trial(context, t, 9, p, r, 2 * p * r / max(p + r, 1)) for t, p, r in scores)


def test_the_breakeven_point_by_hand():
    # Precision less recall goes from -10 to 30, so they meet a quarter of the way along.
    points = trials((0.8, 96, 66), (0.1, 60, 95), (0.4, 80, 90))
    worse = trials((0.4, 50, 60), (0.8, 60, 50), context=1)
    assert Trials("", worse + points).breakeven == pytest.approx((3, 0.5, 9, 84, 84, 84))
    assert Trials("", trials((0.1, 70, 70), (0.2, 70, 70))).breakeven == (3, 0.1, 9, 70, 70, 70)


def test_there_is_no_breakeven_point_beyond_the_thresholds_or_at_zero():
    assert Trials("", trials((0.1, 60, 95), (0.4, 80, 90), (0.9, 0, 0))).breakeven is None
