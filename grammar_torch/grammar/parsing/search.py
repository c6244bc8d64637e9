"""The one parser: the best derivations of each batch, from the first scorer that has any."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor

from grammar_torch.chart.toolkit import minimum_risk
from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.grammar.cfg.trees import Derivation
from grammar_torch.grammar.parsing.encoding import PaddedBatch, padded_batches
from grammar_torch.grammar.parsing.results import Parse, ScoredTree
from grammar_torch.grammar.scorer import Decoder, Scorer

#: Makes the sentence of a `Parse` from an input and the brackets found over its terminals.
TreeMaker = Callable[[EncodedSentence, Sequence[Bracket]], Sentence]
#: A sentence's derivations with their log weights, the best first.
Ranked = list[tuple[Derivation, float]]
# So many trees of one sentence are work enough for a batch, and more might not fit.
_TREES_OF_A_BATCH = 256


def search(
    grammar: Scorer,
    encoded: Sequence[EncodedSentence],
    positions: Sequence[int],
    make_tree: TreeMaker,
    decoder: Decoder,
    respect_brackets: bool = False,
    k_best: int = 1,
    fallback: bool = True,
) -> dict[int, Parse]:
    """The `Parse` of each sentence at `positions` that has a tree.

    Minimum-risk decoding comes by log Z on its way, and leaves it as the `log_probability`.
    """
    parses: dict[int, Parse] = {}

    def advise(batch: PaddedBatch, marginals: Tensor) -> Tensor:
        return grammar.advised(marginals, [encoded[at] for at in batch.positions], batch.brackets)

    def run(name: str | None, scorer: Scorer) -> None:
        read = scorer.reader()
        singly = k_best >= _TREES_OF_A_BATCH
        for batch in padded_batches(
            scorer, encoded, positions, respect_brackets, "Parsing", singly
        ):
            decoded = _decode(scorer, batch, decoder, k_best, partial(advise, batch))
            for position, ranked, log_z in zip(batch.positions, *decoded, strict=True):
                item = encoded[position]
                readings = [
                    r for nodes, w in ranked for r in read(nodes, item.token_ids, w, k_best)
                ]
                readings.sort(key=lambda reading: -reading.log_weight)
                trees = [ScoredTree(make_tree(item, tree), w) for tree, w in readings[:k_best]]
                if trees:
                    k_trees = tuple(trees) if decoder == "viterbi" else ()
                    score = -math.inf if name else log_z
                    parses[position] = Parse(trees[0].sentence, None, name, k_trees, score)

    with grammar.evaluating():
        for name, scorer in grammar.attempts(best_trees=decoder == "viterbi"):
            run(name, scorer)
            positions = [position for position in positions if position not in parses]
            if not positions or not fallback:
                break
    return parses


def _decode(
    grammar: Scorer,
    batch: PaddedBatch,
    decoder: Decoder,
    count: int,
    advise: Callable[[Tensor], Tensor],
) -> tuple[list[Ranked], Sequence[float | None]]:
    """Each sentence's derivations, and its log Z if that was needed for them."""
    _, tokens, lengths, brackets = batch
    narrow, symbols = grammar.narrowed(tokens)
    if decoder == "mbr":
        log_z, marginals, likeliest = narrow.posterior(tokens, lengths, brackets)
        ranks = [minimum_risk(advise(marginals), likeliest, lengths.tolist(), brackets).spans]
        weights, totals = [[math.nan] * len(tokens)], log_z.tolist()
    else:
        distribution = narrow.distribution(tokens, lengths, brackets)
        best = distribution.topk(count)
        ranks, weights, totals = best.spans, distribution.score(best).tolist(), [None] * len(tokens)
    ranked: list[Ranked] = [
        [
            ([(i, j, symbols[symbol]) for i, j, symbol in rank[row]], weight[row])
            for rank, weight in zip(ranks, weights, strict=True)
            if rank[row]
        ]
        for row in range(len(tokens))
    ]
    # Under an empty label, several derivations are one tree.
    distinct = [{tuple(nodes): (nodes, w) for nodes, w in trees}.values() for trees in ranked]
    return [*map(list, distinct)], totals
