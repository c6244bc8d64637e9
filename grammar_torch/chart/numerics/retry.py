"""The one retry after underflow, or after extreme scores.

Sums of products run fastest on real numbers, which can underflow. So a computation is written as a
series of attempts, each slower and safer than the last, and ends with one in true log space.
"""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from torch import Tensor

from grammar_torch.runtime.nesting import tensors_in, with_tensors
from grammar_torch.runtime.synchronisation import DeferredChecks, deferred_checks

Result = TypeVar("Result")
#: The indices of the sentences to compute, or None for the whole batch.
Sentences = Tensor | None


class Attempt(NamedTuple, Generic[Result]):
    """A result, with a cheap test and a thorough test of whether it can be trusted."""

    result: Result
    is_suspect: Tensor | bool  # A scalar. If it is false, the result is right.
    find_failures: Callable[[], Tensor]  # Gives a flag for each sentence, or one for the batch.


def retry_underflow(
    attempts: Sequence[Callable[[Sentences], Attempt[Result]]],
    exact: Callable[[Sentences], Result],
    deferred: DeferredChecks | None = None,
    sentences: Sentences = None,
) -> Result:
    """Run each attempt on the sentences that the attempts before it failed on.

    Under `without_sync` nothing can be retried. The first attempt's failures are then recorded for
    the caller, or with `exact=True` the attempts are skipped.

    Args:
        attempts: The fast computations, fastest first.
        exact: The computation that cannot fail.
        deferred: Where to record failures instead of retrying. The default is the enclosing
            `without_sync` block.
        sentences: The sentences to compute.

    Returns:
        The attempts' results, merged along the first axis of each of their tensors.
    """
    deferred = deferred or deferred_checks()
    if not attempts or (deferred and deferred.exact):
        return exact(sentences)
    result, is_suspect, find_failures = attempts[0](sentences)
    if deferred:
        deferred.note(find_failures())
    if deferred or not is_suspect or not (failed := find_failures()).any():
        return result
    del find_failures
    if failed.all():
        del result  # Free its autograd graph before the next attempt builds one.
        return retry_underflow(attempts[1:], exact, None, sentences)
    again = failed.nonzero()[:, 0]
    chosen = again if sentences is None else sentences[again]
    redone: Any = retry_underflow(attempts[1:], exact, None, chosen)
    pairs = zip(tensors_in(result), tensors_in(redone), strict=True)
    return with_tensors(result, (old.index_put((again,), new) for old, new in pairs))
