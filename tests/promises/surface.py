"""Record what a release offers to programs, and find where the code no longer offers it.

At a release, `python -m tests.promises.surface` adds `released/VERSION.json`. A record is never
rewritten: one that followed the code would agree with any change to it.

A record has a line for each of these:

    names     "gt.corpus:Corpus", a name in a module; "gt.corpus:Corpus.sample", a member
    commands  "parse", a command; "parse #1", its first positional; "parse --json", a flag
    settings  "Settings.seed", a key of a config file; "Stage.clip", a key of one of its stages
"""

import argparse
import dataclasses
import inspect
import json
from importlib import import_module
from inspect import Parameter
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import grammar_torch as gt
from grammar_torch.cli.main import COMMANDS, command_parser
from tests.promises.reference import (
    OPAQUE,
    PACKAGES,
    exported_classes,
    is_ours,
    members,
    parsers,
    public_names,
)

RELEASED = Path(__file__).parent / "released"

# What the docs and the notebooks import from below the packages.
DEEP_NAMES = {
    "gt.chart.semirings": ["Semiring"],
    "gt.corpus.palindromes": ["PALINDROME_GRAMMAR", "palindrome_cross_entropy", "palindromes"],
    "gt.plots.chunking": ["plot_learning_curve", "plot_recall_precision"],
    "gt.plots.clustering": ["plot_dendrogram", "plot_merge_curves"],
    "gt.plots.curves": ["plot_curves"],
}
# What programs use beside the members in docs/api.md. It holds for subclasses too.
ATTRIBUTES = {
    "Chunker": ["corpus", "labels", "settings"],
    "Corpus": ["format", "terminals"],
    "CorpusDataModule": ["preprocessing", "vocabulary"],
    "Grammar": ["decoder", "labeller", "preprocessing", "symbols", "vocabulary"],
    "GrammarModule": ["grammar"],
    "PCFG": ["emissions", "root", "rules"],
    "Run": ["grammar", "history", "result", "settings"],
    "Semiring": ["matmul", "plus"],
    "SparsePCFG": ["log_weights"],
    "Vocabulary": ["tokens"],
}
OPERATORS = ["__add__", "__contains__", "__getitem__", "__iter__", "__len__"]
TAKE_STAGE_SETTINGS = {"CorpusDataModule", "EMModule", "GradientModule", "StepwiseEMModule"}
# The counts of values that a flag may come to take, and still take all that it did.
WIDER_NARGS = {None: ["?"], "+": ["*"]}


def example(cls, **settings):
    """An instance, in which to look for what `__init__` sets, or None."""
    corpus = gt.Corpus.from_tokens([["a", "b"]] * 2, [[(0, 2, "NP")]] * 2, [["A", "B"]] * 2)
    words = gt.Vocabulary(["a", "b"])
    match cls.__name__:
        case "Chunker":
            return gt.train_chunker(corpus)
        case "Corpus" | "CorpusDataModule" | "Run":
            return cls(corpus, **settings)
        case "Vocabulary":
            return words
        case "Grammar" | "TabularGrammar":
            return cls(words, ["X"])
        case "PCFG":
            return cls.random(words, 2)
        case "SparsePCFG":
            return gt.from_nltk("S -> 'a'")
        case "TreebankGrammar":
            return cls.for_corpus(gt.toy_treebank(2), gt.Vocabulary.build([["a"]]))
        case "EncoderGrammar":
            return cls(Path(__file__).parent / "stored" / "version-1" / "tiny-encoder")
        case "TextPrior":
            return cls.from_text([gt.Sentence(("a",))])
        case "Ensemble":
            return cls([gt.PCFG.random(words, 2)])
        case "NeuralGrammar" | "GrammarModule":  # Only their subclasses can be made.
            return None
    if issubclass(cls, gt.Grammar):
        return cls(words, 2, embedding=2)
    if issubclass(cls, gt.training.GrammarModule):
        return cls(gt.PCFG.random(words, 2), **settings)
    return None


def module_at(path):
    return import_module("grammar_torch" + path.removeprefix("gt"))


def value_at(key):
    path, name = key.split(":")
    return getattr(module_at(path), name)


def literals(hint):
    """The values of a `Literal`, which may be optional."""
    if get_origin(hint) is Literal:
        return list(get_args(hint))
    return next((literals(each) for each in get_args(hint) if get_origin(each) is Literal), None)


def field_names(cls):
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls) if field.name[0] != "_"]
    return list(getattr(cls, "_fields", ()))


def parameters(function, skip=0):
    """A signature as it is written, without types: ["a", "/", "b=1", "*", "c", "**rest"]."""
    try:
        listed = list(inspect.signature(function).parameters.values())[skip:]
    except ValueError:  # An exception class, which takes a message.
        return ["*args"]
    fields = getattr(function, "__dataclass_fields__", {})
    words = []
    for each in listed:
        default = each.default
        if each.name in fields and fields[each.name].default_factory is not dataclasses.MISSING:
            default = fields[each.name].default_factory()
        if each.kind is each.KEYWORD_ONLY and not any(word[0] == "*" for word in words):
            words.append("*")
        words.append(str(each.replace(annotation=each.empty, default=default)))
    if count := sum(each.kind is each.POSITIONAL_ONLY for each in listed):
        words.insert(count, "/")
    return words


def stage_keywords(cls):
    """The settings that a class takes through `**settings`, where no signature shows them."""

    def takes(name, value):
        try:
            example(cls, **{name: value})
        except (gt.errors.ConfigError, TypeError):
            return False
        return True

    stage = gt.training.Stage()
    return [name for name in field_names(type(stage)) if takes(name, getattr(stage, name))]


def describe_value(value):
    if inspect.ismodule(value):
        return {"kind": "module"}
    if isinstance(value, str):
        return {"kind": "constant", "value": value}
    if isinstance(value, tuple):
        return {"kind": "constant", "items": list(value)}
    if not (is_ours(value) and callable(value)):
        choices = literals(value)
        return {"kind": "type"} | ({"choices": choices} if choices else {"value": repr(value)})
    if not inspect.isclass(value):
        return {"kind": "function", "parameters": parameters(value)}
    own = [base for base in value.__mro__ if is_ours(base)]
    bases = {base for each in own for base in each.__bases__}
    shown = {base.__name__ for base in bases if base in exported_classes() or not is_ours(base)}
    entry = {"kind": "class", "parameters": parameters(value)}
    entry["bases"] = sorted(shown - {"ABC", "Generic", "object"})
    entry["unpacks" if issubclass(value, tuple) else "fields"] = field_names(value)
    if value.__name__ not in OPAQUE:
        entry["abstract"] = sorted(getattr(value, "__abstractmethods__", ()))
    if value.__name__ in TAKE_STAGE_SETTINGS:
        entry["keywords"] = stage_keywords(value)
    return {key: item for key, item in entry.items() if item or key == "parameters"}


def describe_member(cls, name):
    """None if `cls` lacks it. Which base class supplies it is no part of the promise."""
    if not hasattr(cls, name):
        found = name in field_names(cls) or hasattr(example(cls), name)
        return {"kind": "attribute"} if found else None
    value, declared = getattr(cls, name), inspect.getattr_static(cls, name)
    if name in OPERATORS:
        return {"kind": "operator"}
    if isinstance(declared, classmethod | staticmethod):
        return {"kind": "class method", "parameters": parameters(value)}
    if inspect.isfunction(value):
        return {"kind": "method", "parameters": parameters(value, skip=1)}
    return {"kind": "attribute"}


def member_names(cls):
    names = set()
    for base in filter(is_ours, cls.__mro__):
        names.update(ATTRIBUTES.get(base.__name__, ()), vars(base).keys() & OPERATORS)
        if base in exported_classes() and base.__name__ not in OPAQUE:
            names.update(members(base))
    return sorted(names)


def describe_names():
    modules = {f"gt.{package}": public_names(module_at(f"gt.{package}")) for package in PACKAGES}
    modules |= DEEP_NAMES | {"gt": [*gt.__all__, *PACKAGES]}
    names, homes = {}, {}
    for key in (f"{path}:{name}" for path, listed in modules.items() for name in sorted(listed)):
        value = value_at(key)
        if is_ours(value) and homes.setdefault(id(value), key) != key:
            names[key] = {"is": homes[id(value)]}
            continue
        names[key] = describe_value(value)
        for name in member_names(value) if names[key]["kind"] == "class" else ():
            if entry := describe_member(value, name):
                names[f"{key}.{name}"] = entry
    return names


def describe_flag(action):
    entry = {"nargs": action.nargs, "choices": action.choices and list(action.choices)}
    if action.default not in (None, argparse.SUPPRESS):
        entry["default"] = repr(action.default)
    if not action.option_strings:
        entry["name"] = str(action.metavar or action.dest).upper()
    # Python versions disagree on whether a positional that may be empty is `required`.
    if action.required and (action.option_strings or action.nargs not in ("?", "*")):
        entry["required"] = True
    if isinstance(action, argparse._AppendAction):
        entry["repeats"] = True
    return {key: item for key, item in entry.items() if item is not None}


def describe_parser(name, parser):
    entries = {name: {}}
    positionals = [action for action in parser._actions if not action.option_strings]
    for number, action in enumerate(positionals, start=1):
        entries[f"{name} #{number}"] = describe_flag(action)
    for action in parser._actions:
        for option in action.option_strings if action.dest != "help" else ():
            entries[f"{name} {option}"] = describe_flag(action)
    return entries


def describe_commands():
    found = [each for command in COMMANDS for each in parsers(command, command_parser(command))]
    return {key: entry for each in found for key, entry in describe_parser(*each).items()}


def describe_keys(cls):
    defaults, hints = cls(), get_type_hints(cls)
    return {
        f"{cls.__name__}.{name}": {"default": repr(getattr(defaults, name))}
        | ({"choices": literals(hints[name])} if literals(hints[name]) else {})
        for name in field_names(cls)
    }


def describe_settings():
    return describe_keys(gt.training.Settings) | describe_keys(gt.training.Stage)


def _parsed(words):
    """The inverse of `parameters`: each name's kind, position, and default as text."""
    found = {}
    kind = Parameter.POSITIONAL_ONLY if "/" in words else Parameter.POSITIONAL_OR_KEYWORD
    for word in words:
        name, _, default = word.partition("=")
        if word == "/":
            kind = Parameter.POSITIONAL_OR_KEYWORD
        elif word.startswith("**"):
            found["**"] = (Parameter.VAR_KEYWORD, None, "{}")
        elif word.startswith("*"):
            kind = Parameter.KEYWORD_ONLY
            found |= {"*": (Parameter.VAR_POSITIONAL, len(found), "()")} if word != "*" else {}
        else:
            found[name] = (kind, None if kind is Parameter.KEYWORD_ONLY else len(found), default)
    return found


def parameter_breaks(old, new):
    old, new = _parsed(old), _parsed(new)
    for name, (kind, position, default) in old.items():
        if name not in new:
            yield f"parameter {name} is gone"
            continue
        new_kind, new_position, new_default = new[name]
        if new_kind not in (kind, Parameter.POSITIONAL_OR_KEYWORD):
            yield f"parameter {name} is now {new_kind.description}"
        elif position not in (None, new_position):
            yield f"parameter {name} has moved"
        if default and default != new_default:
            yield f"parameter {name} had the default {default}, and has {new_default or 'none'}"
    for name, (_, _, default) in new.items():
        if name not in old and not default:
            yield f"parameter {name} is new and required"


def entry_breaks(old, new):
    if new is None:
        yield "is gone"
        return
    for key in sorted(old.keys() | new.keys()):
        was, now = old.get(key), new.get(key)
        match key:
            case "parameters" if was is not None and now is not None:
                yield from parameter_breaks(was, now)
                continue
            case "bases" | "fields" | "items" | "keywords":
                kept = set(was or ()) <= set(now or ())
            case "choices":  # Without any, every value is allowed.
                kept = now is None or (was is not None and set(was) <= set(now))
            case "abstract":  # A user's subclass would lack a new one.
                kept = set(now or ()) <= set(was or ())
            case "required":
                kept = was or not now
            case "repeats":
                kept = now or not was
            case "default":
                kept = was == now or old.get("required")
            case "nargs":
                kept = now in [was, *WIDER_NARGS.get(was, ())]
            case _:  # So a NamedTuple cannot gain a field: programs unpack it.
                kept = was == now
        if not kept:
            yield f"{key} was {was}, and is {now}"


def look_up(key, recorded):
    """The present entry for a recorded name, or None."""
    path, dotted = key.split(":")
    name, _, member = dotted.partition(".")
    try:
        module = module_at(path)
        value = getattr(module, name)
        if member:
            return describe_member(value, member)
        if "is" in recorded and value is not value_at(recorded["is"]):
            return {"is": "another object"}
    except (AttributeError, ImportError):
        return None
    if path not in DEEP_NAMES and not inspect.ismodule(value) and name not in public_names(module):
        return None  # `import *` would miss it.
    return recorded if "is" in recorded else describe_value(value)


def breaks(recorded, present):
    """How the `present` entries fail a program that was written against those `recorded`."""
    found = [
        f"{key}: {fault}"
        for key, entry in recorded.items()
        for fault in entry_breaks(entry, present.get(key))
    ]
    for key, entry in present.items():
        if key not in recorded and entry.get("required") and key.rpartition(" ")[0] in recorded:
            found.append(f"{key}: is new and required")
    return found


def name_breaks(recorded):
    return breaks(recorded, {key: look_up(key, entry) for key, entry in recorded.items()})


def record(path):
    """Write the present surface, an entry to a line. Raises FileExistsError rather than replace."""
    with path.open("x", encoding="utf-8") as file:
        try:
            file.write(_as_json())
        except BaseException:
            path.unlink()
            raise


def _as_json():
    surface = {
        "names": describe_names(),
        "commands": describe_commands(),
        "settings": describe_settings(),
    }
    sections = []
    for section, entries in surface.items():
        lines = [f"  {json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items()]
        sections.append(f' "{section}": {{\n' + ",\n".join(lines) + "\n }")
    return "{\n" + ",\n".join(sections) + "\n}\n"


if __name__ == "__main__":
    target = RELEASED / f"{gt.__version__}.json"
    try:
        record(target)
    except FileExistsError:
        raise SystemExit(f"{target} is never rewritten. Raise __version__ first.") from None
