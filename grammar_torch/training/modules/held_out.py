"""Metrics for validation and testing, and the decoding of trees for prediction."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from grammar_torch.corpus import Bracket, Sentence
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.evaluation import BracketingScores, bracketing_scores
from grammar_torch.grammar import Decoder
from grammar_torch.grammar.parsing.encoding import parsable, refuse_very_long
from grammar_torch.grammar.parsing.output import at_original_positions
from grammar_torch.grammar.parsing.parse import labelled_tree_maker
from grammar_torch.grammar.parsing.search import search
from grammar_torch.training.data.loader import Batch
from grammar_torch.training.modules.objectives import log_likelihoods
from grammar_torch.training.modules.plain_module import as_scorer
from grammar_torch.training.modules.progress import bits_per_token, loss_totals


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
    """The running sums of one validation or test, in one tensor that can be all-reduced.

    `sums` holds three `loss_totals` (the objective, the held-out text without brackets, and the
    training text without brackets), followed by the fields of `BracketingScores`.
    """

    def __init__(self, conditional: bool, decode: Decoder) -> None:
        self.conditional, self.decode = conditional, decode
        with torch.inference_mode(False):
            self.sums = torch.zeros(
                9 + len(vars(BracketingScores())), dtype=torch.float64, device="cpu"
            )

    def add(self, grammar: nn.Module, batch: Batch) -> None:
        """Score `batch` with `grammar`, and add the results to `sums`."""
        objective, text, training_text, spans = self.sums.tensor_split([3, 6, 9])
        if batch.is_training_text:
            training_text += loss_totals(log_likelihoods(grammar, batch, bracketed=False), batch)
            return
        scores = log_likelihoods(grammar, batch, conditional=self.conditional)
        objective += loss_totals(scores, batch)
        if (batch.has_brackets or batch.has_teacher) and not self.conditional:
            scores = log_likelihoods(grammar, batch, bracketed=False)
        text += loss_totals(scores, batch)
        if batch.has_gold and batch.examples:
            gold = [example.original for example in batch.examples]
            counts = bracketing_scores(gold, best_trees(grammar, batch, self.decode))
            spans += spans.new_tensor(list(vars(counts).values()))

    def metrics(self, sums: Tensor, prefix: str) -> dict[str, float]:
        """Return the metrics of the all-reduced `sums`. Held-out ones are named `{prefix}_...`."""
        objective, text, training_text, spans = (s.tolist() for s in sums.tensor_split([3, 6, 9]))
        metrics: dict[str, float] = {}
        if any(objective):
            metrics = {"loss": bits_per_token(*objective[:2]), "no_derivation": int(objective[2])}
            if not self.conditional:
                metrics["cross_entropy"] = bits_per_token(*text[:2])
        if (scores := BracketingScores(*map(int, spans))).sentences:
            metrics["accuracy"] = scores.bracketing_accuracy
            metrics["sentence_accuracy"] = scores.sentence_accuracy
        metrics = {f"{prefix}_{name}": value for name, value in metrics.items()}
        if training_text[1]:
            metrics["text_cross_entropy"] = bits_per_token(*training_text[:2])
        return metrics
