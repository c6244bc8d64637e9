"""A batch through the chart: each sentence's log-likelihood, and its best tree."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from grammar_torch import chart
from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.errors import ConfigError, GrammarError
from grammar_torch.grammar import Grammar, TabularGrammar
from grammar_torch.grammar.tabular import Weights
from grammar_torch.training.batches import Batch, Example
from grammar_torch.training.settings import Decoder

Piece = tuple[Tensor, Tensor]  # Positions in `batch.examples`, and those sentences' log weights.
Scorer = Callable[[Tensor, Tensor], Sequence[Any]]

ASSUMED_SYMBOLS = 64  # For the memory budget of a module that does not list its `symbols`.


def log_likelihoods(
    grammar: nn.Module, batch: Batch, *, conditional: bool = False, bracketed: bool = True
) -> Tensor:
    """log P(text, brackets), or log P(brackets | text), for each of `batch.examples`."""
    device = next(grammar.parameters()).device
    if isinstance(grammar, TabularGrammar):
        pieces = partial(table_pieces, grammar.weights(), batch)
        scores = assemble(pieces(bracketed), batch, device)
        return _given(scores, assemble(pieces(False), batch, device)) if conditional else scores
    if isinstance(grammar, Grammar):
        _, grammar = next(grammar.attempts())  # Its rules are computed once, for all the pieces.
    padded = _padded_pieces(grammar, batch, _symbols(grammar), device, bracketed, conditional)
    return assemble(padded, batch, device)


def table_pieces(weights: Weights, batch: Batch, bracketed: bool = True) -> Iterator[Piece]:
    """log Z under weights that all sentences share, in pieces that each fit in memory."""
    emissions, rules, root = weights
    if bracketed and batch.penalty is not None:
        yield from _padded_pieces(
            lambda tokens, _: weights.potentials(tokens), batch, len(root), root.device, True
        )
        return
    for plan in batch.plans(len(root), bracketed, root.device):
        yield plan.sentences, plan.log_partition(emissions, rules, root)


def assemble(pieces: Iterator[Piece], batch: Batch, device: torch.device) -> Tensor:
    """The pieces' values, in the order of `batch.examples`."""
    if not batch.examples:
        return torch.zeros(0, device=device)
    positions, values = map(torch.cat, zip(*pieces, strict=True))
    return torch.empty_like(values).index_put((positions,), values)


def best_trees(grammar: nn.Module, batch: Batch, decode: Decoder | None) -> list[Sentence | None]:
    """A tree for each of `batch.examples`, over its original words; None without a derivation."""
    if isinstance(grammar, Grammar):
        parses = grammar.parse_all([example.original for example in batch.examples], decode=decode)
        return [None if parse.failure else parse.sentence for parse in parses]
    parsable = [example for example in batch.examples if example.token_ids]
    trees: dict[int, Sentence] = {}
    device = next(grammar.parameters()).device
    for _, examples, tokens, lengths in _padded(parsable, _symbols(grammar), device):
        terms, rules, root = _potentials(grammar, tokens, lengths)[:3]
        distribution = chart.ParseDistribution(terms, rules, root, lengths)
        derivations = distribution.mbr if decode == "mbr" else distribution.argmax
        for example, spans in zip(examples, derivations.spans, strict=True):
            if spans:
                trees[id(example)] = _over_original(example, spans)
    return [trees.get(id(example)) for example in batch.examples]


def _potentials(scorer: Scorer, tokens: Tensor, lengths: Tensor) -> Sequence[Any]:
    """`terms, rules, root`, and perhaps a penalty `[B]`."""
    given = scorer(tokens, lengths)
    if not isinstance(given, tuple | list) or len(given) not in (3, 4):
        raise GrammarError(
            f"{type(scorer).__name__}.forward must return (terms, rules, root), and may add a "
            "penalty for each sentence."
        )
    if len(given) == 4 and getattr(given[3], "shape", ()) != lengths.shape:
        raise GrammarError(
            f"The penalty from {type(scorer).__name__}.forward must be a tensor [B] = "
            f"{list(lengths.shape)}. Give each sentence its own, not a sum or a mean."
        )
    return given


def _over_original(example: Example, spans: Sequence[tuple[int, int, int]]) -> Sentence:
    if len(example.original) != len(example.seen):
        raise ConfigError("Only a Grammar can put dropped punctuation back. Subclass it.")
    brackets = tuple(Bracket(i, j, f"X{symbol}") for i, j, symbol in spans)
    return replace(example.original, brackets=brackets)


def _padded_pieces(
    scorer: Scorer,
    batch: Batch,
    symbols: int,
    device: torch.device,
    bracketed: bool,
    conditional: bool = False,
) -> Iterator[Piece]:
    bracketed &= batch.has_brackets
    for positions, examples, tokens, lengths in _padded(batch.examples, symbols, device):
        brackets = [example.seen.spans for example in examples] if bracketed else None
        constraint: dict[str, Any] = {"brackets": brackets}
        if brackets and batch.penalty is not None:
            constraint = {"span_scores": -batch.penalty * chart.crossing_counts(brackets, lengths)}
        if isinstance(scorer, Grammar) and scorer.likelihood_is_bound and not conditional:
            yield positions, scorer.log_probability(tokens, lengths, **constraint)
            continue
        terms, rules, root, *penalties = _potentials(scorer, tokens, lengths)
        trees = partial(chart.ParseDistribution, terms, rules, root, lengths)
        scores = trees(**constraint).log_partition
        if conditional:
            scores = _given(scores, trees().log_partition)
        yield positions, scores - sum(penalties)


def _padded(
    examples: Sequence[Example], symbols: int, device: torch.device
) -> Iterator[tuple[Tensor, list[Example], Tensor, Tensor]]:
    """Positions, examples, `tokens [B, n]` and `lengths [B]`, in groups that fit in memory."""
    tensor = partial(torch.tensor, device=device)
    for positions in chart.length_batches([len(each.token_ids) for each in examples], symbols):
        group = [examples[position] for position in positions]
        rows = [tensor(example.token_ids) for example in group]
        tokens = nn.utils.rnn.pad_sequence(rows, batch_first=True)
        yield tensor(positions), group, tokens, tensor([len(row) for row in rows])


def _given(joint: Tensor, text: Tensor) -> Tensor:
    """joint - text, which stays -inf where both are."""
    return joint - text.masked_fill(joint == -math.inf, 0)


def _symbols(grammar: nn.Module) -> int:
    return len(grammar.symbols) if isinstance(grammar, Grammar) else ASSUMED_SYMBOLS
