"""The log messages that describe a run, worded for users who have not read the papers."""

from grammar_torch.grammar.models.growth import Added
from grammar_torch.training.settings import AGREEMENT, Stage

METHODS = {
    "em": "re-estimating its rules after each pass over them (EM)",
    "stepwise": "re-estimating its rules after each batch (stepwise EM)",
    "gradient": "gradient descent",
}


def describe_schedule(stage: Stage, starts: int, merged: int, trial_iterations: int) -> str:
    """Describe a stage's iterations and its `starts` restarts, of which `merged` are merged."""
    passes = f"at most {plural(stage.iterations or 0, 'pass', 'passes')}"
    if stage.time_limit:
        passes += f", within {stage.time_limit:g} seconds"
    plan = f"It makes {passes}."
    if starts > 1:
        kinds = f" ({merged} of them merged down from twice the symbols)" if merged else ""
        plan = f"It tries {starts} starting grammars{kinds}, each for {passes}"
        trial = plural(trial_iterations, "pass", "passes")
        if trial_iterations >= (stage.iterations or 0):
            plan += ", and keeps the best."
        elif starts <= 3:
            plan += f". After {trial}, only the best goes on."
        else:
            plan += f". After each round of {trial}, the best third go on."
    if stage.monitor == AGREEMENT:
        return f"{plan} The best grammar is the one that agrees most with its teachers."
    return f"{plan} The fewer bits per token, the better a grammar fits."


def describe_growth(added: Added) -> str:
    """Say what was added to the grammar of `init`, with the first few of each sort."""
    parts = (
        f"{plural(len(names), noun)} ({', '.join([*names[:5], *['…'] * (len(names) > 5)])})"
        for noun, names in added.items()
    )
    return f"The corpus adds to init: {'; '.join(parts)}."


def duration(seconds: float) -> str:
    """Format an estimated time, rounded to whole seconds, minutes, hours or days."""
    if seconds < 1.5:
        return "about 1 second"
    for unit, size, most in (("second", 1, 90), ("minute", 60, 90), ("hour", 3600, 48)):
        if seconds < size * most:
            return f"about {plural(round(seconds / size), unit)}"
    return f"about {plural(round(seconds / 86400), 'day')}"


def plural(count: int, one: str, many: str | None = None) -> str:
    """Return `count` with the noun `one` or its plural `many`, which by default adds an s."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def describe_annotation(full: int, sentences: int) -> str:
    """Say that `full` of the `sentences` count as full trees, and the rest as partial."""
    kinds = {
        "as full trees, where a span without a bracket is no phrase": full,
        "as partly bracketed, where a missing bracket is unknown": sentences - full,
    }
    taken = [f"{plural(count, 'sentence')} {kind}" for kind, count in kinds.items() if count]
    return f"Taking {', and '.join(taken)}. --annotation full or partial overrules this."


def describe_heads(heads: str, was_found: bool) -> str:
    """Describe the prior's head direction. `was_found` means that it was inferred from the text."""
    side, language = ("first", "English") if heads == "initial" else ("last", "Japanese")
    found = " The text suggests this, and --heads overrules it." * was_found
    return f"The prior takes heads to come {side} in their phrases, as in {language}.{found}"


def describe_focus(teachers: int, focus: float) -> str:
    """Say how many teachers there are, and that a phrase costs up to `focus` nats."""
    return (
        f"It follows {plural(teachers, 'teacher')}: a phrase costs up to {focus:g} nats, which "
        "count among the bits per token."
    )


def describe_collapse(side: str) -> str:
    """Return the warning for a grammar that branches only to `side`."""
    return (
        f"The grammar has collapsed: its trees are purely {side}-branching, so it has found no "
        "phrases. Give --prior, some brackets, or more --restarts. If the language is like that, "
        "give --allow-collapse."
    )
