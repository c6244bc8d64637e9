"""`check_grammar`: whether a model keeps the promises that training and parsing rely on."""

import copy
import os
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

import torch
from torch import Tensor, nn

from grammar_torch.corpus import Sentence, read_corpus
from grammar_torch.corpus.corpus import SentenceLike, as_sentences
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.corpus.sentence import keep_positions
from grammar_torch.errors import CorpusError, GrammarError, GrammarTorchWarning, ignoring_warnings
from grammar_torch.files.storage import PathLike
from grammar_torch.grammar import Grammar, load_grammar
from grammar_torch.grammar.parsing import scoring
from grammar_torch.grammar.parsing.encoding import encode_all
from grammar_torch.grammar.scorer import Scorer
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.modules.objectives import LossFunction, losses

_SENTENCES, _MAX_LENGTH = 6, 25
_TOLERANCE = 1e-3  # A network rounds differently in batches of different shapes.

Items = Sequence[EncodedSentence]


def check_grammar(
    grammar: Grammar,
    corpus: Iterable[SentenceLike] | PathLike,
    objective: LossFunction | None = None,
) -> None:
    """Try a copy of `grammar` on a few sentences, and raise with the reason if it is unsound.

    It checks that scoring repeats, that batching and padding change nothing, that brackets and
    masks are obeyed, that training and scoring agree, that gradients reach every parameter, and
    that a saved copy is equal. It takes about as long as twenty training steps.

    Args:
        grammar: The model. It is left as it is.
        corpus: Sentences that it can parse, with any extras that it needs, or their file.
        objective: The loss that will train it, if some parameters serve only that.

    Raises:
        GrammarError: The model breaks the contract.
    """
    if not isinstance(grammar, Grammar):
        raise GrammarError(f"check_grammar takes a Grammar, not a {type(grammar).__name__}.")
    sentences = as_sentences(
        read_corpus(corpus) if isinstance(corpus, str | os.PathLike) else corpus
    )
    if not grammar.ranks_trees:  # An ensemble is as sound as its members.
        for member in grammar.advisers():
            assert isinstance(member, Grammar)
            check_grammar(member, sentences)
        return
    with torch.random.fork_rng(devices=[]), ignoring_warnings():
        grammar = copy.deepcopy(grammar).eval()
        items = _sample(grammar, sentences)
        with torch.no_grad():
            _check_repeats(grammar, items)
            _check_batching(grammar, items)
            _check_constraints(grammar, items)
            _check_training_agrees(grammar, items)
        _check_gradients(copy.deepcopy(grammar), items, objective)
        with torch.no_grad():
            _check_saved_copy(grammar, items)


def _sample(grammar: Grammar, sentences: list[Sentence]) -> Items:
    """Return a few short sentences that have derivations, of as many lengths as there are."""
    encoded = [item for item in encode_all(grammar, sentences[:1000]) if item.token_ids]
    by_length = {len(item.token_ids): item for item in reversed(encoded)}
    lengths = sorted(by_length)
    lengths = [n for n in lengths if n <= _MAX_LENGTH] or lengths[:1]
    chosen = [by_length[n] for n in lengths[::-1][:: max(1, len(lengths) // _SENTENCES)]]
    if len(chosen) == 1:  # Cut a sentence short, so that there is padding.
        cut = keep_positions(chosen[0].original, chosen[0].kept()[: max(1, lengths[0] - 2)])
        chosen += [*encoded[1:2], *encode_all(grammar, [cut])]
    if not chosen:
        raise CorpusError("The corpus has no sentence with a token. Give one that has.")
    with torch.no_grad():
        scores = _log_probabilities(grammar, chosen)
    if (scores.isnan() | scores.isposinf()).any():
        _fail(grammar, "gives a sentence the score NaN or +inf", "Look for 0/0 or log 0 in forward")
    if not scores.isfinite().any():
        _fail(grammar, "derives none of these sentences", "Give a corpus that it can parse")
    return chosen


def _check_repeats(grammar: Grammar, items: Items) -> None:
    if not _agree(_results(grammar, items), _results(grammar, items)):
        cure = "Draw random numbers only if self.training, and keep no state between calls"
        _fail(grammar, "scores the same batch differently twice in evaluation mode", cure)


def _check_batching(grammar: Grammar, items: Items) -> None:
    alone = [result for item in items for result in _results(grammar, [item])]
    for order in (slice(None), slice(None, None, -1)):
        if not _agree(_results(grammar, items[order]), alone[order]):
            reason = "scores a sentence differently alone and in a padded batch"
            _fail(grammar, reason, "Keep the padding, and the other sentences, out of its scores")


def _check_constraints(grammar: Grammar, items: Items) -> None:
    batch = grammar._batch(items)
    free = scoring.distribution(grammar, batch)[0]
    spans = [[(0, 2)] if len(item.token_ids) > 2 else [] for item in items]
    bracketed = replace(batch, brackets=spans)
    mask = torch.ones_like(free.allowed)
    mask[:, 1, 3:] = False  # These spans cross the bracket (0, 2).
    with batch.supplying_inputs():
        masked = grammar._call("distribution", batch.tokens, batch.lengths, None, mask=mask)
    within = scoring.distribution(grammar, bracketed)[0]
    for name, trees in (("brackets", within), ("mask", masked)):
        if trees.span_marginals[:, 1, 3:].any():
            _fail(grammar, f"ignores its {name} in distribution", "Pass it on to the chart")
    if grammar.is_language_model and grammar.likelihood_is_bound:
        softened = replace(batch, span_scores=-5.0 * ~mask)
        whole = scoring.log_likelihoods(grammar, batch)
        for name, part in (("brackets", bracketed), ("span_scores", softened)):
            should_fall = free.span_marginals[:, 1, 3:].sum(1) > 0.05
            if (should_fall & (scoring.log_likelihoods(grammar, part) == whole)).any():
                _fail(grammar, f"ignores its {name} in log_probability", "Pass them on")
    elif grammar.is_language_model:
        found = scoring.log_likelihoods(grammar, bracketed) - scoring.log_likelihoods(
            grammar, batch
        )
        if not _agree([found], [within.log_partition - free.log_partition]):
            reason = "weighs trees one way in log_probability, and another in distribution"
            _fail(grammar, reason, "Compute the first from the second, with its brackets")


def _check_training_agrees(grammar: Grammar, items: Items) -> None:
    wanted = _results(grammar, items)
    if grammar.is_language_model:
        if not _agree(_results(grammar.precomputed(), items), wanted):
            _fail(grammar, "scores differently after precomputed", "Mend that method, or drop it")
        bare = [item._replace(seen=replace(item.seen, brackets=())) for item in items]
        trained = losses("likelihood", grammar, Batch(bare)).scores
        scored = grammar.log_probabilities([item.original for item in items])
        if not _agree([trained], [scored]):
            _fail(grammar, "is trained on other scores than log_probabilities gives", "Use one")
    # Dropout and batch norm may differ in training. So may a model that draws random numbers.
    training = copy.deepcopy(grammar).train()
    for module in training.modules():
        if hasattr(module, "running_mean"):
            module.eval()
    state = torch.get_rng_state()
    first = _results(training, items)
    draws = not torch.equal(state, torch.get_rng_state())
    draws = draws or not _agree(first, _results(training, items))
    if not draws and not _agree(first, wanted):
        reason = "is one model in training mode, and another when it parses and scores"
        _fail(grammar, reason, "Let self.training switch only noise, such as dropout")


def _check_gradients(grammar: Grammar, items: Items, objective: LossFunction | None) -> None:
    grammar.train().zero_grad()
    own = "likelihood" if grammar.is_language_model and not grammar.only_parses else "conditional"
    with torch.enable_grad():
        total = losses(objective or own, grammar, Batch(items), in_one_piece=True).total
        if total.requires_grad:
            total.backward()
    trained: list[tuple[str, nn.Parameter]] = [
        pair for pair in grammar.named_parameters() if pair[1].requires_grad
    ]
    if unreached := [name for name, weights in trained if weights.grad is None]:
        cure = "Use it in forward without detach, freeze it, or pass the objective that uses it"
        _fail(grammar, f"gets no gradient for the parameter {', '.join(unreached)}", cure)
    for name, weights in trained:
        if weights.grad is not None and not weights.grad.to_dense().isfinite().all():
            reason = f"gets a gradient of NaN or infinity for the parameter {name}"
            _fail(grammar, reason, "Look for -inf or padding that is multiplied by 0")


def _check_saved_copy(grammar: Grammar, items: Items) -> None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("error", GrammarTorchWarning)
        try:
            grammar.save(path := Path(folder, "grammar.safetensors"))
        except GrammarTorchWarning as warning:
            raise GrammarError(str(warning)) from None
        loaded = load_grammar(path, device=grammar.device)
    if not _agree(_results(loaded, items), _results(grammar, items)):
        cure = "Keep its state in parameters, in buffers, or in its constructor's arguments"
        _fail(grammar, "scores differently after it is saved and loaded", cure)


def _log_probabilities(scorer: Scorer, items: Items) -> Tensor:
    return scoring.log_likelihoods(scorer, scorer._batch(items))


def _results(scorer: Scorer, items: Items) -> list[Tensor]:
    """Return for each sentence one vector: its log probability, and then its span marginals."""
    scores = _log_probabilities(scorer, items)
    marginals = scoring.distribution(scorer, scorer._batch(items))[0].span_marginals
    sides = [len(item.token_ids) + 1 for item in items]
    return [
        torch.cat([score[None], chart[:side, :side].flatten()])
        for score, chart, side in zip(scores, marginals, sides, strict=True)
    ]


def _agree(found: Sequence[Tensor], wanted: Sequence[Tensor]) -> bool:
    return all(
        torch.allclose(a.cpu().double(), b.cpu().double(), 1e-5, _TOLERANCE, equal_nan=True)
        for a, b in zip(found, wanted, strict=True)
    )


def _fail(grammar: Grammar, reason: str, cure: str) -> NoReturn:
    raise GrammarError(f"{type(grammar).__name__} {reason}. {cure}.")
