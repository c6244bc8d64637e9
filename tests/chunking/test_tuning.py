import pytest

from grammar_torch.chunking import (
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
