"""Checks that reject a stage before it starts, if it would take too long or run out of memory."""

from collections.abc import Mapping

import torch
from pytorch_lightning import Trainer

from grammar_torch.chart.toolkit import count_cells
from grammar_torch.corpus import Preprocessing, Sentence
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.errors import LimitError
from grammar_torch.grammar import Grammar
from grammar_torch.grammar.parsing.encoding import DEFAULT_MAX_LENGTH
from grammar_torch.runtime.limits import require_bytes
from grammar_torch.training.data.loader import Loader
from grammar_torch.training.runs.messages import plural
from grammar_torch.training.settings import Settings, Stage

# Memory by method, in copies of the weights. Each restart holds its weights and its kept weights,
# plus either EM's counts or a gradient, Adam's two moments and the initial weights. The temporaries
# of a step exist for only one restart at a time.
_HELD_COPIES = {"em": 3, "stepwise": 3, "gradient": 7}
_STEP_COPIES = {"em": 9, "stepwise": 10, "gradient": 10}
_CHECKPOINT_COPIES = 3  # Copies of all held tensors while a checkpoint is written.
# A lower bound on the elements that a chart saves for backward, per span and symbol. A chart that
# needs more checks for that memory when it is built.
_SAVED_PER_CELL = 4


def refuse_very_long(
    sentences: Mapping[int, Sentence], preprocessing: Preprocessing, stage: Stage, has_teacher: bool
) -> None:
    """Raise LimitError for a sentence too long for cubic time, unless `max_length` is set.

    Hard brackets make the chart sparse, so each one is subtracted from the sentence's length.

    Args:
        sentences: The training sentences, by their index in the corpus.
        preprocessing: Applied before lengths are measured.
        stage: The stage's settings.
        has_teacher: Whether a teacher's soft brackets are used, which need the full chart.
    """
    is_cubic = (
        has_teacher
        or stage.brackets == "none"
        or stage.objective == "conditional"
        or stage.bracket_penalty is not None
    )
    if stage.max_length or (stage.brackets != "keep" and not is_cubic):
        return
    for at, sentence in sentences.items():
        if len(sentence) > DEFAULT_MAX_LENGTH:
            seen = preprocessing.apply(sentence)
            n_brackets = 0 if is_cubic else len(seen.spans) * (1 - stage.drop_brackets)
            if len(seen) - n_brackets > DEFAULT_MAX_LENGTH:
                raise LimitError(
                    f"{sentence.source or f'sentence {at + 1}'} has {len(seen):,} tokens, and "
                    "training time grows with the cube of that. Put one sentence on each line, or "
                    f"give --max-length: {DEFAULT_MAX_LENGTH} to pass over it, {len(seen)} to "
                    "train on it anyway."
                )


def check_starts_fit(
    template: Grammar, starts: int, merged: int, stage: Stage, settings: Settings, saved: bool
) -> None:
    """Raise LimitError unless host memory can hold all restarts of a stage at once.

    Args:
        template: A grammar of the size of each restart's.
        starts: The number of restarts.
        merged: How many of them are merged starts.
        stage: The stage's settings, which give the method.
        settings: The run's settings, which give the precision.
        saved: Whether checkpoints are written.
    """
    weights = sum(each.numel() for each in template.parameters() if each.requires_grad)
    method, symbols = str(stage.method), len(template.symbols)
    temporary = _STEP_COPIES[method] * weights
    if merged:  # Twice the symbols have eight times the binary rules.
        temporary = (_STEP_COPIES["em"] + _HELD_COPIES["em"]) * (2 * weights + 6 * symbols**3)
    held = _HELD_COPIES[method] * starts * weights
    needed = _element_size(settings) * (held + max(temporary, _CHECKPOINT_COPIES * held * saved))
    what = f"Training {plural(starts, 'start')} of {symbols:,} symbols"
    fewer = ["--restarts"] * (starts - merged > 1) + ["--merged-starts"] * bool(merged)
    hint = f"Give fewer {' or '.join([*fewer, '--nonterminals'])}"
    require_bytes(needed, torch.device("cpu"), what, hint)


def check_steps_fit(
    loader: Loader, symbols: int, stage: Stage, settings: Settings, trainer: Trainer
) -> None:
    """Raise LimitError unless the charts of the largest batch fit on the device of `trainer`.

    Only gradient training needs this check. It keeps the graph of the whole batch until backward,
    whereas EM frees each piece as it goes.
    """

    def spans(example: EncodedSentence) -> int:
        length = len(example.token_ids)
        is_bracketed = stage.bracket_penalty is None and example.seen.brackets
        within = length if is_bracketed else count_cells(length)
        return within + count_cells(length) * (stage.objective == "conditional")

    most, count = max((sum(map(spans, b.examples)), len(b.examples)) for b in loader.batches)
    needed = _SAVED_PER_CELL * _element_size(settings) * most * symbols // trainer.world_size
    what = f"A step over {plural(count, 'sentence')} with {symbols:,} symbols"
    hint = "Lower --batch-tokens, --batch-size or --max-length"
    require_bytes(needed, trainer.strategy.root_device, what, hint)


def _element_size(settings: Settings) -> int:
    return 8 if settings.precision.startswith("64") else 4
