"""Digests of data and of code, which are the same in every process and on every machine."""

import dis
import hashlib
import inspect
import os
import sys
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Set
from contextlib import suppress
from functools import partial
from itertools import filterfalse
from types import CodeType, FunctionType, MethodType, ModuleType, NoneType
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn

from grammar_torch.corpus.extras import PerSpan, PerToken

#: Bytecode differs between versions of Python, so the name of each digest of code ends in this.
THIS_PYTHON = "under Python {}.{}".format(*sys.version_info)

_PLAIN = {bool, int, float, complex, str, bytes, NoneType}
_LIBRARIES = {"grammar_torch", "torch", "numpy", "pytorch_lightning", *sys.stdlib_module_names}
# An object is known by its attributes and theirs. Beyond that lie loggers, files and whole runs.
_MOST_NESTED_OBJECTS = 2


def digest(values: Iterable[Any]) -> str:
    """Return a short hash of what `values` hold."""
    return digest_of_texts(map(spelled, values))


def digest_of_texts(texts: Iterable[str]) -> str:
    hashed = hashlib.sha256()
    for text in texts:
        hashed.update(text.encode(errors="surrogatepass"))
    return hashed.hexdigest()[:12]


def brief(value: Any) -> str:
    """Return `value` as a message can show it: a short one in full, and else its digest."""
    text = spelled(value)
    return text if len(text) <= 60 else digest_of_texts([text])


def spelled(value: Any, objects: int = _MOST_NESTED_OBJECTS, around: tuple[int, ...] = ()) -> str:
    """Return a text that depends only on what `value` holds. Lists and tuples are alike.

    Args:
        value: Anything.
        objects: How many levels of objects to look into. Deeper ones give the name of their class.
        around: The ids of the values that contain this one, at which a cycle is cut.
    """
    if type(value) in _PLAIN:
        return repr(value)
    if isinstance(value, list | tuple) and _PLAIN.issuperset(map(type, value)):
        return repr(list(value))
    if id(value) in around:
        return "..."
    inner = partial(spelled, objects=objects, around=(*around, id(value)))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(inner, value))}]"
    if isinstance(value, PerToken | PerSpan):
        return f"{type(value).__name__}({inner(value.values)})"
    if isinstance(value, Mapping):
        return f"{{{', '.join(sorted(f'{inner(k)}: {inner(v)}' for k, v in value.items()))}}}"
    if isinstance(value, Set):
        return f"{{{', '.join(sorted(map(inner, value)))}}}"
    if isinstance(value, np.generic):
        return repr(value.item())
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, type | ModuleType):
        return getattr(value, "__qualname__", value.__name__)
    if isinstance(value, CodeType):
        return inner(_instructions(value))
    if isinstance(value, FunctionType | MethodType | partial):
        return inner([*parts_of_code(value).items()][1:])  # Its module may go by another name.
    if isinstance(value, nn.Module):
        return inner([type(value), value.state_dict()])
    if isinstance(value, Tensor):
        value = value.detach().cpu().to_dense()
        return inner((value.float() if value.dtype == torch.bfloat16 else value).numpy())
    if hasattr(value, "__array__") or hasattr(value, "__array_interface__"):
        array = np.asarray(value, order="C")
        if array.dtype.hasobject:
            return inner(array.tolist())
        hashed = hashlib.sha256(array.reshape(-1).view(np.uint8).data).hexdigest()[:12]
        return f"<{array.dtype.name}{list(array.shape)} {hashed}>"
    content = _content(value) if objects else None
    return f"{type(value).__qualname__}({inner(content, objects=objects - 1)})"


def parts_of_code(given: Any) -> dict[str, Any]:
    """Return what a class, a function or another callable is known by, its module first.

    A class and a library's function are known by name. A user's function is also known by its code,
    its defaults, its closure, and the constants and functions of its module that it names.
    """
    if isinstance(given, partial):
        arguments = dict(enumerate(given.args, start=1)) | given.keywords
        return parts_of_code(given.func) | {f"the argument {k}": v for k, v in arguments.items()}
    if isinstance(given, MethodType):
        return parts_of_code(given.__func__) | _attributes(given.__self__)
    if not _is_users_function(given) and hasattr(given, "__wrapped__"):
        return parts_of_code(given.__wrapped__)
    if not (isinstance(given, type) or inspect.isroutine(given)):
        called = getattr(given, "forward", type(given).__call__)
        code = parts_of_code(getattr(called, "__func__", called))
        return code | parts_of_code(type(given)) | _attributes(given)
    parts: dict[str, Any] = {"the module": _module_name(given), "the name": given.__qualname__}
    if _is_users_function(given):
        parts[f"the code {THIS_PYTHON}"] = given.__code__
        parts["the defaults"] = [given.__defaults__, given.__kwdefaults__]
        parts |= {f"the variable {name}": value for name, value in _variables(given)}
    return parts


def class_digest(given: Any) -> str | None:
    """Return a digest of the methods and constants of the user's class behind `given`, if any."""
    while isinstance(given, partial | MethodType):
        given = given.func if isinstance(given, partial) else given.__self__
    kinds = (given if isinstance(given, type) else type(given)).__mro__
    members = {}
    for kind in filterfalse(is_of_library, reversed(kinds)):
        for name, member in vars(kind).items():
            value = member.fget if isinstance(member, property) else member
            value = inspect.unwrap(value)  # type: ignore[arg-type]
            if _is_users_function(value):
                members[kind.__name__, name] = value.__code__, value.__defaults__
            elif type(value) in _PLAIN | {tuple} and not name.startswith("_"):
                members[kind.__name__, name] = value
    return digest([members]) if members else None


def is_of_library(kind: Any) -> bool:
    return _in_library(str(kind.__module__))


def _in_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _module_name(given: Any) -> str:
    """Return the name of the module, or only of the library, which may move things around."""
    name = str(getattr(given, "__module__", "builtins"))
    return name.partition(".")[0] if _in_library(name) else name


def _is_users_function(given: Any) -> TypeGuard[FunctionType]:
    # A decorator copies `__module__`, but not the globals.
    home = given.__globals__.get("__name__", "") if isinstance(given, FunctionType) else "builtins"
    return not _in_library(home)


def _attributes(instance: Any) -> dict[str, Any]:
    found = {} if isinstance(instance, type) else dict(getattr(instance, "__dict__", {}))
    if isinstance(instance, nn.Module):
        found = {k: v for k, v in found.items() if k[0] != "_" and k != "training"}
        found |= instance.state_dict()
    return {f"the attribute {name}": value for name, value in found.items()}


def _variables(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """Yield what `function` reads from its closure, and its module's constants and functions.

    Of a namespace or a dict, only the entry that is read counts: `args.weight`, and not `args`.
    """
    closure = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            closure[name] = cell.cell_contents
    scopes = {"LOAD_DEREF": closure, "LOAD_GLOBAL": function.__globals__}
    for steps in _bodies(function.__code__):
        for at, step in enumerate(steps):
            scope = scopes.get(step.opname, {})
            if scope and step.argval in scope and not step.argval.startswith("__"):
                name, value = _entry_read(step.argval, scope[step.argval], steps[at + 1 :])
                is_helper = getattr(value, "__globals__", None) is function.__globals__
                if scope is closure or is_helper or type(value) in _PLAIN | {tuple}:
                    yield name, value


def _entry_read(name: str, value: Any, steps: list[dis.Instruction]) -> tuple[str, Any]:
    """Follow the attributes and constant keys that `steps` read from `value`. Run no code."""
    match steps:
        case [step, *rest] if step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            is_library = isinstance(value, ModuleType) and _in_library(value.__name__)
            if not is_library and step.argval in (held := getattr(value, "__dict__", {})):
                return _entry_read(f"{name}.{step.argval}", held[step.argval], rest)
        case [key, step, *rest] if key.opname in ("LOAD_CONST", "LOAD_SMALL_INT"):
            is_lookup = step.opname == "BINARY_SUBSCR" or step.argrepr == "[]"
            if is_lookup and isinstance(value, dict) and key.argval in value:
                return _entry_read(f"{name}[{key.argval!r}]", value[key.argval], rest)
    return name, value


def _bodies(code: CodeType) -> Iterator[list[dis.Instruction]]:
    """Yield the instructions of `code`, and then of each function or comprehension inside it."""
    yield [s for s in dis.get_instructions(code) if s.opname not in ("NOP", "EXTENDED_ARG")]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _bodies(constant)


def _instructions(code: CodeType) -> list[Any]:
    """Return the bytecode without lines or docstring: constants by value, and jumps by count."""
    steps = next(_bodies(code))
    offsets = [step.offset for step in steps]

    def argument(step: dis.Instruction) -> Any:
        if step.opcode in dis.hasconst:
            return [code.co_consts[step.arg or 0]]
        if step.opcode in dis.hasjrel:
            return bisect_left(offsets, step.argval)
        return step.argval

    return [[step.opname, argument(step)] for step in steps]


def _content(value: Any) -> Any:
    """Return what `copy` would rebuild an object from, or None if it cannot be copied."""
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # Each class refuses in its own way.
        return None
    if isinstance(reduced, str):
        return reduced
    return [list(part) if isinstance(part, Iterator) else part for part in reduced[1:]]
