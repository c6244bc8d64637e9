"""A run's identity: what its weights depend on, and so what must match when it resumes."""

import hashlib

from grammar_torch.training.runs.inputs import RunInputs
from grammar_torch.training.settings import READER_SETTINGS, Stage

# These settings may change on resuming, since they do not invalidate the training done so far.
_MAY_CHANGE_ON_RESUME = {
    *("iterations", "time_limit", "report_every", "report_spans", "stages"),
    *("corpus", "valid", "init", "terminals"),
    *("accelerator", "device", "devices", "kernels"),
    *("loggers", "callbacks", "checkpoint_seconds", "progress"),
    *READER_SETTINGS,
}


def fingerprint(inputs: RunInputs) -> dict[str, str]:
    """Return the corpus's hash and the settings that must match on resuming, by name."""
    digest = hashlib.sha256()
    for sentence in inputs.corpus:
        edges = [edge for bracket in sentence.brackets for edge in bracket[:2]]
        digest.update(repr((sentence.tokens(inputs.preprocessing.terminals), edges)).encode())
    values = {"the corpus": digest.hexdigest()[:12]}
    for name, value in vars(inputs.settings).items():
        if name not in _MAY_CHANGE_ON_RESUME and name not in Stage.__dataclass_fields__:
            values[name] = repr(value)
    for number, stage in enumerate(inputs.stages, start=1):
        for name, value in vars(stage).items():
            if name not in _MAY_CHANGE_ON_RESUME:
                values[f"{name} of stage {number}"] = repr(value)
    return values
