"""Metrics for validation and testing, and the decoding of trees for prediction."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.evaluation import BracketingScores, bracketing_scores, unlabelled_f1
from grammar_torch.evaluation.unlabelled import UnlabelledF1
from grammar_torch.grammar import Decoder
from grammar_torch.grammar.parsing.encoding import parsable, refuse_very_long
from grammar_torch.grammar.parsing.output import at_original_positions
from grammar_torch.grammar.parsing.parse import labelled_tree_maker
from grammar_torch.grammar.parsing.search import search
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.modules.likelihoods import log_likelihoods
from grammar_torch.training.modules.objectives import Losses
from grammar_torch.training.modules.plain_module import as_scorer
from grammar_torch.training.modules.progress import added, bits_per_token, loss_totals

_SECTIONS = [3, 6, 9, 10, 12]


class Trees(list[Sentence | None]):
    """A batch's predicted trees. `to` stops Lightning from searching each Sentence for tensors."""

    def to(self, *_: Any, **__: Any) -> "Trees":
        return self


def best_trees(grammar: nn.Module, batch: Batch, decode: Decoder | None) -> Trees:
    """Decode a tree over the original words of each of `batch.examples`, ignoring its brackets.

    `decode` defaults to the grammar's own decoder. A sentence without a derivation gives None.
    """
    scorer, examples = as_scorer(grammar), batch.examples
    make_tree = labelled_tree_maker(scorer) if scorer is grammar else _tree_with_all_nodes
    refuse_very_long(examples, respect_brackets=False)
    parses = search(scorer, examples, parsable(examples), make_tree, decode or scorer.decoder)
    return Trees(parses[at].sentence if at in parses else None for at in range(len(examples)))


def _tree_with_all_nodes(item: EncodedSentence, brackets: Sequence[Bracket]) -> Sentence:
    """Build a tree with a bracket for every node: a plain module does not mark its preterminals."""
    placed = at_original_positions(item, brackets)
    placed[0] = placed[0]._replace(start=0, end=len(item.original))
    return replace(item.original, brackets=tuple(placed))


class HeldOutTotals:
    """The running sums of one validation or test, in a tensor that can be all-reduced.

    `sums` holds three `loss_totals` (the objective, the held-out text without brackets, and the
    training text without brackets), the number of sentences in the first, their number and summed
    F1 for `UnlabelledF1`, and the fields of `BracketingScores`. `parts` has the named losses.
    """

    def __init__(self, is_language_model: bool, decode: Decoder) -> None:
        self.is_language_model, self.decode = is_language_model, decode
        self.parts: dict[str, float] = {}
        with torch.inference_mode(False):
            size = _SECTIONS[-1] + len(vars(BracketingScores()))
            self.sums = torch.zeros(size, dtype=torch.float64, device="cpu")

    def add(self, grammar: nn.Module, batch: Batch, losses: Callable[[Batch], Losses]) -> None:
        """Score `batch` with `grammar` and its objective `losses`, and add up the results."""
        objective, text, training_text, sentences, f1, spans = self.sums.tensor_split(_SECTIONS)
        if batch.is_training_text:
            if self.is_language_model:
                scores = log_likelihoods(grammar, batch, bracketed=False)
                training_text += loss_totals(scores, batch)
            return
        _, scores, parts = losses(batch)
        objective += (totals := loss_totals(scores, batch))
        sentences += len(scores) - totals[2]
        self.parts = added(self.parts, {name: float(part) for name, part in parts.items()})
        if (batch.has_brackets or batch.has_teacher) and self.is_language_model:
            scores = log_likelihoods(grammar, batch, bracketed=False)
        text += loss_totals(scores, batch)
        if batch.has_gold and batch.examples:
            gold = [example.original for example in batch.examples]
            trees = best_trees(grammar, batch, self.decode)
            spans += spans.new_tensor(list(vars(bracketing_scores(gold, trees)).values()))
            found = unlabelled_f1(gold, trees, protocol=batch.examples[0].preprocessing.protocol)
            f1 += f1.new_tensor([found.sentences, found.f1_sum])

    def metrics(self, sums: Tensor, parts: dict[str, float], prefix: str) -> dict[str, float]:
        """Return the metrics of the all-reduced sums. Held-out ones are named `{prefix}_...`."""
        sections = (section.tolist() for section in sums.tensor_split(_SECTIONS))
        objective, text, training_text, (sentences,), f1, spans = sections
        metrics: dict[str, float] = {}
        if any(objective):
            metrics = {"loss": bits_per_token(*objective[:2]), "no_derivation": int(objective[2])}
            metrics |= {name: part / sentences for name, part in parts.items() if sentences}
            if self.is_language_model:
                metrics["cross_entropy"] = bits_per_token(*text[:2])
        if (scores := BracketingScores(*map(int, spans))).sentences:
            metrics["accuracy"] = scores.bracketing_accuracy
            metrics["sentence_accuracy"] = scores.sentence_accuracy
        if f1[0]:
            metrics["sentence_f1"] = UnlabelledF1(int(f1[0]), f1[1]).sentence_f1
        metrics = {f"{prefix}_{name}": value for name, value in metrics.items()}
        if training_text[1]:
            metrics["text_cross_entropy"] = bits_per_token(*training_text[:2])
        return metrics
