"""The parsing loop: decode each batch, and retry the sentences that fail with each fallback."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

from torch import Tensor

from grammar_torch.chart.toolkit import minimum_risk
from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.grammar.batch import PaddedBatch
from grammar_torch.grammar.cfg.trees import Derivation
from grammar_torch.grammar.demands import Demands
from grammar_torch.grammar.parsing.encoding import padded_batches
from grammar_torch.grammar.parsing.given import attempts, conditioning, demands_at
from grammar_torch.grammar.parsing.results import Parse, ScoredTree
from grammar_torch.grammar.scorer import Decoder, FoundTree, Scorer

#: Builds `Parse.sentence` from an encoded input and the tree found over its terminals.
TreeMaker = Callable[[EncodedSentence, Sequence[Bracket]], Sentence]
#: A sentence's derivations with their log weights, best first.
Ranked = list[tuple[Derivation, float]]
# From this `k_best` up, decode one sentence at a time: a larger batch might not fit in memory.
_UNBATCHED_K_BEST = 256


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
    """Decode the sentences at `positions`.

    Args:
        grammar: The grammar to parse with.
        encoded: The whole corpus.
        positions: The indices in `encoded` of the sentences to parse. Each must have terminals.
        make_tree: Builds the output sentence from each tree that is found.
        decoder: "viterbi" or "mbr" (minimum Bayes risk).
        respect_brackets: Consider only trees that agree with a sentence's own annotation.
        k_best: The number of trees to find, for Viterbi decoding.
        fallback: Retry sentences that have no derivation with the grammar's fallbacks.

    Returns:
        The `Parse` of each sentence that has a tree, by position. Minimum-risk decoding on the
        usual chart computes log Z anyway, and stores it as `log_probability`, unless the annotation
        may have changed it. After a fallback that is -inf.
    """
    parser = grammar._own_parser()
    if decoder == "mbr" and parser:
        found = parser.trees(encoded, positions, respect_brackets, fallback)
        return {at: Parse(make_tree(encoded[at], tree), None, name) for at, tree, name in found}
    parses: dict[int, Parse] = {}
    demands = demands_at(encoded, positions) if respect_brackets else {}
    if parser and (demanding := [at for at in demands if demands[at]]):
        demands |= _on_tops(demands, parser.trees(encoded, demanding, True, False))

    def adjust(batch: PaddedBatch, marginals: Tensor) -> Tensor:
        return grammar.advised(marginals, batch.items, batch.brackets)

    def parse_with(name: str | None, scorer: Scorer, met: Mapping[int, Demands]) -> None:
        read = scorer.reader()
        singly = k_best >= _UNBATCHED_K_BEST
        for chosen, batch in padded_batches(
            scorer, encoded, positions, respect_brackets, "Parsing", singly
        ):
            with batch.supplying_inputs(), conditioning(scorer, met, chosen):
                decoded = _decode(scorer, batch, decoder, k_best, partial(adjust, batch))
            for position, ranked, log_z in zip(chosen, *decoded, strict=True):
                item = encoded[position]
                readings = [
                    r for nodes, w in ranked for r in read(nodes, item.token_ids, w, k_best)
                ]
                readings.sort(key=lambda reading: -reading.log_weight)
                trees = [ScoredTree(make_tree(item, tree), w) for tree, w in readings[:k_best]]
                if trees:
                    k_trees = tuple(trees) if decoder == "viterbi" else ()
                    score = None if demands.get(position) else -math.inf if name else log_z
                    parses[position] = Parse(trees[0].sentence, None, name, k_trees, score)

    with grammar.evaluating():
        for name, scorer, met in attempts(grammar, demands, best_trees=decoder == "viterbi"):
            parse_with(name, scorer, met)
            positions = [position for position in positions if position not in parses]
            if not positions or not fallback:
                break
    return parses


def _on_tops(demands: Mapping[int, Demands], trees: Iterable[FoundTree]) -> dict[int, Demands]:
    """Restate each given label as the top of the unary chain that holds it in `trees`.

    The usual chart has one symbol for a whole chain, so that is all that it can be asked for.
    """
    restated: dict[int, Demands] = {}
    for at, tree, _ in trees:
        tops = {(i, j): (str(label),) for i, j, label in reversed(tree)}
        restated[at] = {
            span: each._replace(labels=tops.get(span, ())) if each.labels else each
            for span, each in demands[at].items()
        }
    return restated


def _decode(
    grammar: Scorer,
    batch: PaddedBatch,
    decoder: Decoder,
    k_best: int,
    adjust: Callable[[Tensor], Tensor],
) -> tuple[list[Ranked], Sequence[float | None]]:
    """Return each sentence's best `k_best` derivations, and its log Z (None for Viterbi).

    `adjust` maps the span marginals `[B, n+1, n+1]` to those that minimum-risk decoding uses. A
    minimum-risk tree need not be a derivation of the grammar, so its log weight is NaN.
    """
    tokens, lengths, brackets = batch.tokens, batch.lengths, batch.brackets
    with grammar._narrowing(tokens) as (narrowed, symbols):
        if decoder == "mbr":
            log_z, marginals, likeliest = narrowed.posterior(tokens, lengths, brackets)
        else:
            trees = narrowed._conditioned(narrowed._call("distribution", tokens, lengths, brackets))
    if decoder == "mbr":
        ranks = [minimum_risk(adjust(marginals), likeliest, lengths.tolist(), brackets).spans]
        weights, log_zs = [[math.nan] * len(tokens)], log_z.tolist()
    else:
        best = trees.topk(k_best)
        ranks, weights, log_zs = best.spans, trees.score(best).tolist(), [None] * len(tokens)
    ranked: list[Ranked] = [
        [
            ([(i, j, symbols[symbol]) for i, j, symbol in rank[row]], weight[row])
            for rank, weight in zip(ranks, weights, strict=True)
            if rank[row]
        ]
        for row in range(len(tokens))
    ]
    # `spans` omits nodes with the empty label, so binarisations of one tree are duplicates.
    distinct = [{tuple(nodes): (nodes, w) for nodes, w in each}.values() for each in ranked]
    return [*map(list, distinct)], log_zs
