"""Whether the figures of a sweep's runs measure the same thing."""

import hashlib
from collections.abc import Sequence

from grammar_torch.errors import ConfigError
from grammar_torch.training.data.selection import validated, why_unmeasured
from grammar_torch.training.runs.inputs import RunInputs
from grammar_torch.training.settings import AGREEMENT

SAMPLE = "sample of valid"
# The settings of a stage that change what its loss means.
_DEFINE_THE_LOSS = (
    "objective",
    "module",
    "brackets",
    "bracket_penalty",
    "labelled",
    "label_symbols",
)
# The settings of a run, and of its last stage, that change the teachers or the sentences compared.
_DEFINE_AGREEMENT = (
    *("teacher", "prior_weights", "prior_trees", "heads"),
    *("drop_punctuation", "protocol", "focus", "min_length", "max_length", "sample"),
)


def yardstick(inputs: RunInputs, figure: str) -> dict[str, object]:
    """Return, by name, all that decides the meaning of a run's final `figure`.

    Raises:
        ConfigError: If the run will not give that figure.
    """
    stage = inputs.stages[-1]
    if stage.iterations == 0:
        raise ConfigError("A run of no iterations has no figures to compare. Raise iterations.")
    if figure == AGREEMENT:
        if stage.monitor != AGREEMENT:
            raise ConfigError("There would be no agreement to choose by. Give it as monitor.")
        values = vars(inputs.settings) | vars(inputs.preprocessing) | vars(stage)
        return {SAMPLE: "", **{name: values[name] for name in _DEFINE_AGREEMENT}}
    if not inputs.valid:
        raise ConfigError("A sweep chooses its best setting on held-out sentences. Give valid.")
    if reason := why_unmeasured(figure, inputs.valid, inputs.preprocessing, stage):
        raise ConfigError(f"There would be no {figure} to choose by: {reason}")
    sample = validated(inputs.valid, inputs.preprocessing, stage)
    text = ascii([(each.words, each.tags, [*map(tuple, each.brackets)]) for each in sample])
    parts: dict[str, object] = {SAMPLE: hashlib.sha256(text.encode()).hexdigest()[:12]}
    if figure == "valid_loss":
        parts |= {name: getattr(stage, name) for name in _DEFINE_THE_LOSS}
        parts["vocabulary"] = set(inputs.vocabulary.tokens), inputs.preprocessing
    return parts


def incomparable(yardsticks: Sequence[dict[str, object]], figure: str) -> list[str]:
    """Return a note for each way in which the runs with these yardsticks differ."""
    first, *others = yardsticks
    loss_cure = "Choose by valid_sentence_f1 or valid_accuracy, which need brackets in valid."
    return [
        f"The settings differ in their {name}, so their {figure} is not comparable. "
        + ("Give them all a report_spans with room for all of it." if name == SAMPLE else loss_cure)
        for name in first
        if any(other[name] != first[name] for other in others)
    ]
