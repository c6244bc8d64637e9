"""Each sentence's probabilities of phrases: what confidence, ensembles and teachers start from."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from grammar_torch.chart import length_batches
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.grammar.parsing.encoding import encode_all, padded_batches, parsable
from grammar_torch.grammar.prior.text_prior import TextPrior
from grammar_torch.grammar.scorer import Scorer

#: Each sentence's span marginals `[n+1, n+1]` on the CPU, or None where there are none.
SpanMarginals = list[Tensor | None]
_AS_IF_SYMBOLS = 16  # A prior's cues take the room of a chart with so many.


class SentenceMarginals(NamedTuple):
    """The `PhraseMarginals` of the sentence at `position`."""

    position: int
    marginals: Tensor  # [n+1, n+1, names], or with a last axis of 1
    names: Sequence[str] | None


def phrase_marginals(
    grammar: Scorer,
    encoded: Sequence[EncodedSentence],
    positions: Sequence[int],
    respect_brackets: bool,
    by_name: bool = False,
) -> Iterator[SentenceMarginals]:
    """Of the sentences at `positions` that the grammar or a fallback derives, in any order.

    `by_name` keeps apart the labels of a grammar that has any. Call it under `evaluating()`.
    """
    waiting = set(positions)
    for _, scorer in grammar.attempts():
        for batch in padded_batches(scorer, encoded, sorted(waiting), respect_brackets):
            log_z, marginals, names = scorer.phrase_marginals(*batch[1:], by_name=by_name)
            items = [encoded[position] for position in batch.positions]
            if not names:
                marginals = grammar.advised(marginals[..., 0], items, batch.brackets)[..., None]
            derived = log_z.isfinite()
            if not grammar.ranks_trees:
                derived &= marginals.flatten(1).any(1)
            is_derived = derived.tolist()
            for row, (position, item) in enumerate(zip(batch.positions, items, strict=True)):
                if is_derived[row]:
                    posts = len(item.token_ids) + 1
                    yield SentenceMarginals(position, marginals[row, :posts, :posts], names)
                    waiting.remove(position)
        if not waiting:
            break


def member_marginals(
    member: Scorer | TextPrior, items: Sequence[EncodedSentence], respect_brackets: bool = False
) -> SpanMarginals:
    """What a grammar or a prior thinks of the spans of `items`, which another grammar encoded."""
    found: SpanMarginals = [None] * len(items)
    if isinstance(member, TextPrior):
        for group in length_batches([len(item.token_ids) for item in items], _AS_IF_SYMBOLS):
            chosen = [items[at] for at in group]
            brackets = [item.seen.spans for item in chosen] if respect_brackets else None
            for at, marginals in zip(group, member.span_marginals(chosen, brackets), strict=True):
                posts = len(items[at].token_ids) + 1
                found[at] = marginals[:posts, :posts]
        return found
    own = encode_all(member, [item.original for item in items])
    with member.evaluating():
        for at, phrases, _ in phrase_marginals(member, own, parsable(own), respect_brackets):
            marginals = phrases[..., 0].clamp(0, 1).to("cpu", torch.float32)
            found[at] = reindex_spans(marginals, own[at].kept(), items[at].kept())
    return found


def mean_marginals(by_member: Iterable[SpanMarginals]) -> SpanMarginals:
    """For each sentence, the mean of those that have something to say of it."""
    given = ([each for each in row if each is not None] for row in zip(*by_member, strict=True))
    return [torch.stack(row).mean(0) if row else None for row in given]


def reindex_spans(marginals: Tensor, source: Sequence[int], target: Sequence[int]) -> Tensor:
    """From the spans of a sentence's `source` positions to those of its `target` positions.

    Spans that differ only in tokens that the target lacks become one, as likely as the likeliest.
    """
    if source == target:
        return marginals
    posts = len(target) + 1
    starts = torch.tensor([*(bisect_left(target, at) for at in source), posts - 1], device="cpu")
    ends = torch.tensor([0, *(bisect_left(target, at + 1) for at in source)], device="cpu")
    places = (starts[:, None] * posts + ends).flatten()
    moved = marginals.new_zeros(posts**2).scatter_reduce(0, places, marginals.flatten(), "amax")
    return moved.view(posts, posts).triu(1)
