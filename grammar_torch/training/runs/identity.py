"""A run's identity: what its weights depend on, and so what must match when it resumes.

Inputs count by content, so an object may stand for its file, and a class for its import path.

- The corpus's terminals and spans always count. Its words, tags, labels and extras count if the
  run can read them.
- The validation set and the report settings count if `patience` or a user's module watches them.
- The initial grammar counts by its class, settings, symbols, vocabulary and encoder. The weights
  of `init` count too, unless the run has written its own grammar over that file.
- A user's function counts by its code and the values that it reads, but not by its comments or
  position. A user's class counts by its name and arguments.

A checkpoint of release 0.2.0 or earlier has only the settings, terminals and spans. Its vocabulary,
labels and frozen encoder are checked against the run's saved grammar, if there is one.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from grammar_torch.corpus import Sentence
from grammar_torch.errors import GrammarError
from grammar_torch.grammar import EncoderGrammar, Ensemble, Grammar, TextPrior
from grammar_torch.grammar.file_format.arguments import settings_of
from grammar_torch.grammar.models.encoder.pretrained import Encoder
from grammar_torch.grammar.models.encoder.rules import LIBRARY
from grammar_torch.training.runs.digests import (
    THIS_PYTHON,
    brief,
    class_digest,
    digest,
    digest_of_texts,
    is_of_library,
    parts_of_code,
)
from grammar_torch.training.runs.inputs import RunInputs
from grammar_torch.training.settings import OBJECTIVES, READER_SETTINGS, Settings, Stage
from grammar_torch.training.user_code import CODE_SETTINGS, imported

Entries = dict[str, str]

CLASS, INIT_WEIGHTS = "the name of the grammar's class", "the content of init"
ENCODER, VOCABULARY = "the digest of the encoder", "the vocabulary"
ENCODER_RULE = "the encoder's"
TRAINED_TEACHER = "the grammar of teacher"
PRIOR_TREES = "the digest of prior_trees"
METHODS, VARIES = "the methods", "varies"

# These settings may change on resuming, since they do not invalidate the training done so far.
_MAY_CHANGE = {
    *("iterations", "time_limit", "report_every", "report_spans", "stages"),
    "calibration_folds",
    *("accelerator", "device", "devices", "kernels"),
    *("loggers", "callbacks", "checkpoint_seconds", "progress"),
}
# These count by what they lead to, however it is named.
_BY_CONTENT = {
    "corpus",
    "valid",
    "init",
    "grow",
    "terminals",
    "grammar",
    "encoder",
    "teacher",
    "prior_trees",
}


class Identity:
    """The values that must match on resuming, by the names that a refusal gives them.

    Args:
        inputs: The run's inputs, before any training.
        trained_first: The identities of the teachers that the run trains, by number.
    """

    def __init__(self, inputs: RunInputs, trained_first: Mapping[int, "Identity"]) -> None:
        self.inputs, self.trained_first = inputs, trained_first
        self._code = self._code_entries()
        self.entries = {
            **setting_entries(inputs.settings, inputs.stages),
            **dict(_corpus_entries(inputs)),
            **dict(_teacher_entries(inputs)),
            **dict(_start_entries(inputs)),
            **self._code,
            **dict(_class_entries(inputs)),
        }
        for number, teacher in trained_first.items():
            self.entries |= _of_teacher(number, teacher.entries)

    def on_every_rank(self, is_spawned: bool) -> Entries:
        """Return the entries that the processes must share.

        Under a launcher each runs the user's script, whose variables may hold its rank or device.
        """
        shared = self.entries.items()
        return {
            k: v for k, v in shared if is_spawned or not k.startswith(("the variable", METHODS))
        }

    def add_teacher(self, number: int, grammar: Grammar) -> None:
        """Record the grammar that the training of teacher `number` gave."""
        self.entries[f"{TRAINED_TEACHER} {number}"] = grammar_digest(grammar)

    def current(self) -> Entries:
        """Return the entries, with `VARIES` for each variable that has changed since the start.

        Such a variable, like a count of calls, is the state of a user's code and not its argument.
        """
        changed = self._code.items() ^ self._code_entries().items()
        self.entries |= {name: VARIES for name, _ in sorted(changed)}
        return self.entries

    def _code_entries(self) -> Entries:
        entries = {}
        for number, stage in enumerate(self.inputs.stages, start=1):
            for name, code in _own_code(stage).items():
                for part, value in parts_of_code(code).items():
                    entries[f"{part} of {name} of stage {number}"] = brief(value)
        for number, teacher in self.trained_first.items():
            entries |= _of_teacher(number, teacher._code_entries())
        return entries


def setting_entries(settings: Settings, stages: Iterable[Stage]) -> Entries:
    """Return the settings that count as they stand. Of a user's code, only its presence does."""
    ignored = _MAY_CHANGE | _BY_CONTENT | READER_SETTINGS
    entries = {
        name: brief(value)
        for name, value in vars(settings).items()
        if name not in ignored and name not in Stage.__dataclass_fields__
    }
    for number, stage in enumerate(stages, start=1):
        own = dict.fromkeys(_own_code(stage), "your own")
        for name, value in vars(stage).items():
            if name not in ignored:
                entries[f"{name} of stage {number}"] = own.get(name) or brief(value)
    return entries


def description(grammar: Grammar) -> Entries:
    """Return what gives the weights of `grammar` their meaning."""
    entries = {f"{k} of the grammar's class": v for k, v in parts_of_code(type(grammar)).items()}
    settings = {}
    with suppress(GrammarError):  # A teacher need not be a grammar that can be saved.
        settings = dict(grammar.settings())
        settings |= {} if isinstance(grammar, EncoderGrammar) else settings_of(grammar)
    if isinstance(grammar, EncoderGrammar):
        # The folder may move, and the weights of a fine-tuned encoder are the grammar's own.
        entries[ENCODER] = settings.pop("encoder").get("fingerprint", "fine-tuned")
    entries |= {f"the grammar's setting {name}": brief(value) for name, value in settings.items()}
    return entries | {
        "the list of symbols": brief(grammar.symbols),
        VOCABULARY: brief(grammar.vocabulary.tokens),
        **{f"the grammar's {k}": brief(v) for k, v in grammar.preprocessing._as_json().items()},
    }


def grammar_digest(grammar: Grammar | TextPrior) -> str:
    """Return a digest of all that the grammar's file would hold."""
    if isinstance(grammar, TextPrior):
        return digest([grammar.as_json()])
    if isinstance(grammar, Ensemble):
        return digest(map(grammar_digest, grammar.members))
    described = {k: v for k, v in description(grammar).items() if not k.startswith("the module")}
    others = {**grammar.parts, "prior": grammar.prior}
    return digest(
        [
            *(described, grammar.state_dict(), grammar.traits.as_json()),
            grammar.labeller and [grammar.labeller.settings(), grammar.labeller.state()],
            {name: grammar_digest(other) for name, other in others.items() if other},
        ]
    )


def _own_code(stage: Stage) -> dict[str, Any]:
    given = {name: getattr(stage, name, None) for name in CODE_SETTINGS}
    return {k: imported(k, v) for k, v in given.items() if v is not None and v not in OBJECTIVES}


def _class_entries(inputs: RunInputs) -> Iterator[tuple[str, str]]:
    """Yield digests of the user's classes. Resuming only warns of a change, which may be a fix."""
    given: dict[str, Any] = {"the grammar's class": inputs.kind}
    for number, stage in enumerate(inputs.stages, start=1):
        given |= {f"{name} of stage {number}": code for name, code in _own_code(stage).items()}
    for name, code in given.items():
        if found := class_digest(code):
            yield f"{METHODS} {THIS_PYTHON} of {name}", found


def _of_teacher(number: int, entries: Entries) -> Entries:
    return {f"{name} of teacher {number}": value for name, value in entries.items()}


def _corpus_entries(inputs: RunInputs) -> Iterator[tuple[str, str]]:
    """Yield digests of those parts of the corpora that the run can use."""
    stages, corpus, terminals = inputs.stages, inputs.corpus, inputs.preprocessing.terminals
    grammars = [each for each in inputs.teachers.values() if isinstance(each, Grammar)]
    sees_all = (
        not all(map(is_of_library, (inputs.kind, *map(type, grammars))))
        or any(isinstance(each, Ensemble) for each in grammars)
        or any(_own_code(stage).keys() & {"objective", "module"} for stage in stages)
    )
    sees_labels = (
        sees_all or inputs.kind._reads_annotation or any(stage.obeys_labels for stage in stages)
    )
    is_taught = bool(inputs.settings.teacher)
    # Earlier releases stored this digest too, so it must stay as it is.
    edges = ([edge for bracket in each.brackets for edge in bracket[:2]] for each in corpus)
    tokens = (each.tokens(terminals) for each in corpus)
    yield "the corpus", digest_of_texts(map(repr, zip(tokens, edges, strict=True)))
    if sees_labels or is_taught or inputs.preprocessing.drop_punctuation:
        yield "the digest of the corpus's words and tags", digest(map(_words_and_tags, corpus))
    if sees_labels:
        yield "the digest of the corpus's labels", digest(map(_labels, corpus))
        known = ((each.is_full_tree, each.non_phrases) for each in corpus)
        yield "the digest of the corpus's is_full_tree and non_phrases", digest(known)
    if sees_all:
        yield "the digest of the corpus's extras", digest(each.extras for each in corpus)

    # The scheduler of a setting sees only the training loss, but that of a module may see more.
    watching = {at: s for at, s in enumerate(stages, start=1) if s.patience or s.module}
    if watching:
        valid = (
            (_words_and_tags(s), s.spans, sees_labels and s.brackets, sees_all and s.extras)
            for s in inputs.valid or ()
        )
        watched = "valid, which patience or your module watches,"
        yield watched, digest(valid) if inputs.valid else "not given"
    for number, stage in watching.items() if inputs.valid else ():
        for name in ("report_every", "report_spans"):
            yield f"{name} of stage {number}", brief(getattr(stage, name))


def _words_and_tags(sentence: Sentence) -> tuple[str, ...]:
    return *sentence.words, *(sentence.tags or ())


def _labels(sentence: Sentence) -> list[str | None]:
    return [bracket.label for bracket in sentence.brackets]


def _teacher_entries(inputs: RunInputs) -> Iterator[tuple[str, str]]:
    yield "the number of teachers", str(len(inputs.settings.teacher or inputs.teachers))
    if inputs.prior and inputs.prior_trees:
        yield PRIOR_TREES, digest((tree.words, tree.spans) for tree in inputs.prior_trees)
    for number, given in enumerate(inputs.settings.teacher, start=1):
        teacher = inputs.teachers.get(number)
        if isinstance(given, dict):
            # A teacher that has taught is not trained further, so its own limits cannot change.
            limits = [[s.get("iterations"), s.get("time_limit")] for s in given.get("stages") or ()]
            yield f"teacher {number}", "trained first"
            yield f"iterations of teacher {number}", brief(given.get("iterations"))
            yield f"time_limit of teacher {number}", brief(given.get("time_limit"))
            yield f"the length of each stage of teacher {number}", brief(limits)
        elif teacher is inputs.prior:  # It follows from the corpus, but for a machine's rounding.
            yield f"teacher {number}", "prior"
        elif isinstance(teacher, Grammar | TextPrior):
            yield f"teacher {number}", grammar_digest(teacher)
        else:
            yield f"teacher {number}", digest((tree.words, tree.spans) for tree in teacher or ())


def _start_entries(inputs: RunInputs) -> Iterator[tuple[str, str]]:
    """Yield what the run starts from. Random weights follow from the seed, so they are left out."""
    start = inputs.start(0)
    yield "init", "given" if inputs.init else "not given"
    yield from description(start).items()
    if inputs.init:
        yield INIT_WEIGHTS, grammar_digest(inputs.init)
    if not isinstance(start, EncoderGrammar):
        return
    encoder = start.encoder
    if isinstance(encoder, Encoder) and not inputs.init:
        yield f"{ENCODER} before fine-tuning", encoder.fingerprint()
    rules = encoder.rules() if isinstance(encoder, Encoder) else encoder.rules
    for name, value in rules.items():
        yield f"{ENCODER_RULE} {name} under transformers {rules[LIBRARY]}", brief(value)
