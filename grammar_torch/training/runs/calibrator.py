"""Calibrating a run's grammar: on `valid`, or else by cross-validation over its corpus."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any

from grammar_torch.corpus import Corpus, Sentence
from grammar_torch.corpus.annotation import is_annotated
from grammar_torch.errors import GrammarTorchError, ignoring_warnings
from grammar_torch.evaluation.verdicts import Key, keys_of
from grammar_torch.grammar import EncoderGrammar, Grammar, parse_corpus
from grammar_torch.grammar.calibration import Calibration
from grammar_torch.grammar.parsing.encoding import DEFAULT_MAX_LENGTH, encode_all
from grammar_torch.grammar.tools.calibrating import (
    FEWEST_BRACKETS,
    Judged,
    count_known,
    fit_calibration,
    judge,
)
from grammar_torch.runtime.devices import Device, placed
from grammar_torch.training.data.folds import annotated_digests, count_marks, digest_of, folds
from grammar_torch.training.data.selection import validated
from grammar_torch.training.launch.processes import Processes
from grammar_torch.training.runs.inputs import RunInputs

logger = logging.getLogger(__name__)


def learned_sentences(inputs: RunInputs) -> frozenset[int] | None:
    """Return the digests of the annotated sentences that the run's grammar has learned from.

    They are kept only for a later calibration, and are unknown if those of `init` are.
    """
    earlier = frozenset[int]() if inputs.settings.calibration_folds else None
    earlier = inputs.init._learned if inputs.init else earlier
    return None if earlier is None else earlier | annotated_digests(inputs.corpus)


@dataclass
class Calibrator:
    """Finds held-out brackets for a finished run, and fits a calibration. All ranks must use it.

    Args:
        inputs: The run's inputs.
        processes: Its ranks.
        device: The device to parse on.
        train: Trains a grammar as the run did, from a corpus and changes to the run's keywords.
    """

    inputs: RunInputs
    processes: Processes
    device: Device | None
    train: Callable[[Corpus, dict[str, Any]], Grammar]

    def calibration(self, grammar: Grammar) -> Calibration | None:
        """Return the calibration of `grammar`. If one was due and there is none, log why."""
        inputs = self.inputs
        valid = inputs.valid and validated(inputs.valid, inputs.preprocessing, inputs.stages[-1])
        if not (inputs.settings.calibration_folds or any(map(is_annotated, valid or ()))):
            return None
        try:
            judged = self._of_valid(grammar, [*(valid or ())])
            if count_known(judged) < FEWEST_BRACKETS:
                judged += self._of_folds()
        except GrammarTorchError as error:  # The run's own grammar is sound, and is saved.
            self._say(f"The confidences stay uncalibrated. {error}")
            return None
        found = self.processes.on_rank_zero(lambda: fit_calibration(grammar, judged))
        if found:
            self._say(f"The confidences are calibrated on {found.brackets:,} held-out brackets.")
        else:
            cure = "" if inputs.settings.calibration_folds else ", or give --calibration-folds 4"
            self._say(
                f"The confidences stay uncalibrated: {count_known(judged)} held-out brackets could "
                f"be judged, and {FEWEST_BRACKETS} are needed. Bracket more new sentences{cure}."
            )
        return found

    def _of_valid(self, grammar: Grammar, valid: Sequence[Sentence]) -> list[Judged]:
        inputs = self.inputs
        learned = learned_sentences(inputs) or annotated_digests(inputs.corpus)
        keys = keys_of([*map(inputs.preprocessing.apply, valid)])
        new = [at for at, s in enumerate(valid) if is_annotated(s) and digest_of(s) not in learned]
        return self._judged(grammar, valid, keys, new)

    def _of_folds(self) -> list[Judged]:
        inputs, stage = self.inputs, self.inputs.stages[-1]
        settings, corpus = inputs.settings, list(inputs.corpus)
        if not settings.calibration_folds:
            return []
        changes, seen = self._start()
        if settings.self_training:  # The folds share out the plain text.
            changes["self_training"] = max(1, settings.self_training // settings.calibration_folds)
        longest = min(stage.max_length or DEFAULT_MAX_LENGTH, DEFAULT_MAX_LENGTH)
        chosen = [*folds(corpus, settings.calibration_folds, settings.seed, seen, longest)]
        held_out = (corpus[at] for fold in chosen for at in fold.held_out)
        if 2 * count_marks(held_out) < FEWEST_BRACKETS:  # A mark may also refute a bracket.
            return []
        keys = keys_of([*map(inputs.preprocessing.apply, corpus)], stage.annotation)
        judged = []
        for number, fold in enumerate(chosen, start=1):
            self._say(
                f"To calibrate the confidences, fold {number} of {len(chosen)} trains again "
                f"without {len(fold.held_out):,} of the annotated sentences."
            )
            sentences = Corpus([corpus[at] for at in fold.trained], inputs.corpus.terminals)
            with _silenced():
                grammar = self.train(sentences, changes)
            judged += self._judged(grammar, corpus, keys, fold.held_out)
        return judged

    def _start(self) -> tuple[dict[str, Any], frozenset[int]]:
        """Return the keywords that start a fold, and the sentences that it may not hold out."""
        if (init := self.inputs.init) is None:
            return {}, frozenset()
        if init._learned is None:
            raise GrammarTorchError(
                "init may have learned the corpus's brackets, so none can be held out. Give valid, "
                "or train without init."
            )
        is_frozen = type(init) is EncoderGrammar and not init._pretrained_parameters()
        if is_frozen and init._learned <= annotated_digests(self.inputs.corpus):
            # The corpus holds all that `init` knows, so a fold that starts afresh can stand for it.
            assert isinstance(init, EncoderGrammar)
            sizes = init.sizes | {"layers": init.encoder.layers}
            kind = {"grammar": init.kind, "encoder": init.encoder.source, "sizes": sizes}
            tokens = asdict(self.inputs.preprocessing)  # It may have come with `init`.
            return {"init": None, "fine_tune": False, **kind, **tokens}, frozenset()
        return {"init": init}, init._learned

    def _judged(
        self, grammar: Grammar, corpus: Sequence[Sentence], keys: Sequence[Key], chosen: list[int]
    ) -> list[Judged]:
        def parse_and_judge() -> list[Judged]:
            parser, sentences = placed(grammar, self.device), [corpus[at] for at in chosen]
            with ignoring_warnings():
                parses, encoded = parse_corpus(parser, sentences), encode_all(parser, sentences)
                return [*judge(parser, encoded, parses, dict(enumerate(keys[at] for at in chosen)))]

        return self.processes.on_rank_zero(parse_and_judge) if chosen else []

    def _say(self, message: str) -> None:
        if self.processes.is_rank_zero:
            logger.info(message)


@contextmanager
def _silenced() -> Iterator[None]:
    """Hold back a fold's messages and warnings, which would repeat those of the run."""
    package = logging.getLogger("grammar_torch")
    level = package.level
    package.setLevel(logging.ERROR)
    try:
        with ignoring_warnings():
            yield
    finally:
        package.setLevel(level)
