"""Span marginals for each sentence, as used by confidence estimates, ensembles and teachers."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from grammar_torch.chart import length_batches
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.grammar.parsing.encoding import encode_all, padded_batches, parsable
from grammar_torch.grammar.parsing.given import attempts, conditioning, demands_at
from grammar_torch.grammar.prior.text_prior import PRIOR_SYMBOLS, TextPrior
from grammar_torch.grammar.scorer import Scorer, SentenceMarginals

#: For each sentence, its span marginals `[n+1, n+1]` on the CPU, or None if it has no derivation.
SpanMarginals = list[Tensor | None]


def phrase_marginals(
    grammar: Scorer,
    encoded: Sequence[EncodedSentence],
    positions: Sequence[int],
    respect_brackets: bool,
    by_name: bool = False,
) -> Iterator[SentenceMarginals]:
    """Yield the marginals of the sentences at `positions`, in no particular order.

    A sentence with no derivation is retried with each fallback, and skipped if all fail. Unlabelled
    marginals include the grammar's prior. With `by_name`, a grammar that has labels gives a
    marginal for each label. Call this inside `grammar.evaluating()`.
    """
    if parser := grammar._own_parser():
        yield from parser.marginals(encoded, positions, respect_brackets, by_name)
        return
    unparsed = set(positions)
    demands = demands_at(encoded, positions) if respect_brackets else {}
    for _, scorer, met in attempts(grammar, demands):
        for chosen, batch in padded_batches(scorer, encoded, sorted(unparsed), respect_brackets):
            with batch.supplying_inputs(), conditioning(scorer, met, chosen):
                log_z, marginals, names = scorer.phrase_marginals(
                    batch.tokens, batch.lengths, batch.brackets, by_name=by_name
                )
            items = batch.items
            if not names:
                marginals = grammar.advised(marginals[..., 0], items, batch.brackets)[..., None]
            derived = log_z.isfinite()
            if not grammar.ranks_trees:  # An ensemble fails if no member gives any span mass.
                derived &= marginals.flatten(1).any(1)
            is_derived = derived.tolist()
            for row, (position, item) in enumerate(zip(chosen, items, strict=True)):
                if is_derived[row]:
                    unpadded = slice(len(item.token_ids) + 1)
                    yield SentenceMarginals(position, marginals[row, unpadded, unpadded], names)
                    unparsed.remove(position)
        if not unparsed:
            break


def member_marginals(
    member: Scorer | TextPrior, items: Sequence[EncodedSentence], respect_brackets: bool = False
) -> SpanMarginals:
    """Return the span marginals that an ensemble member or a teacher gives each of `items`.

    `items` were encoded for another grammar. A grammar encodes them again with its own
    preprocessing, and its marginals are mapped back to the token positions of `items`.
    """
    found: SpanMarginals = [None] * len(items)
    if isinstance(member, TextPrior):
        for group in length_batches([len(item.token_ids) for item in items], PRIOR_SYMBOLS):
            chosen = [items[at] for at in group]
            brackets = [item.seen.spans for item in chosen] if respect_brackets else None
            for at, marginals in zip(group, member.span_marginals(chosen, brackets), strict=True):
                n_fenceposts = len(items[at].token_ids) + 1
                found[at] = marginals[:n_fenceposts, :n_fenceposts]
        return found
    reencoded = encode_all(member, [item.original for item in items])
    with member.evaluating():
        for at, phrases, _ in phrase_marginals(
            member, reencoded, parsable(reencoded), respect_brackets
        ):
            marginals = phrases[..., 0].clamp(0, 1).to("cpu", torch.float32)
            found[at] = reindex_spans(marginals, reencoded[at].kept(), items[at].kept())
    return found


def mean_marginals(by_member: Iterable[SpanMarginals]) -> SpanMarginals:
    """Average the members' marginals for each sentence, ignoring members that have none for it."""
    given = ([each for each in row if each is not None] for row in zip(*by_member, strict=True))
    return [torch.stack(row).mean(0) if row else None for row in given]


def reindex_spans(marginals: Tensor, source: Sequence[int], target: Sequence[int]) -> Tensor:
    """Map span marginals from one subsequence of a sentence's tokens to another.

    Args:
        marginals: `[len(source) + 1, len(source) + 1]`.
        source: The sorted positions in the sentence of the tokens that `marginals` covers.
        target: The sorted positions of the tokens that the result covers.

    Returns:
        `[len(target) + 1, len(target) + 1]`. Spans that differ only in tokens missing from `target`
        merge into one, which takes the largest of their marginals.
    """
    if source == target:
        return marginals
    size = len(target) + 1
    starts = torch.tensor([*(bisect_left(target, at) for at in source), size - 1], device="cpu")
    ends = torch.tensor([0, *(bisect_left(target, at + 1) for at in source)], device="cpu")
    indices = (starts[:, None] * size + ends).flatten()
    moved = marginals.new_zeros(size**2).scatter_reduce(0, indices, marginals.flatten(), "amax")
    return moved.view(size, size).triu(1)
