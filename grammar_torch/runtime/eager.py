"""Keep `torch.compile` out of a function.

`torch.compiler.disable` does this too, but it imports the compiler, which would add seconds to
every program that never compiles. So private names are tried first, and that is the fallback.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])
AnyFunction = Callable[..., Any]


def eager(function: Function, in_compiled_code: AnyFunction | None = None) -> Function:
    """Break the compiler's graph at `function`, and let it trace nothing inside.

    `in_compiled_code`, if given, runs in place of `function` when the caller is compiled.
    """
    try:
        call = _without_frame_evaluation(function, in_compiled_code or function)
    except (AttributeError, TypeError):
        call = _disabled_on_demand(function, in_compiled_code or function)
    return cast(Function, functools.update_wrapper(call, function))


def _without_frame_evaluation(function: AnyFunction, compiled: AnyFunction) -> AnyFunction:
    frames: Any = torch._C._dynamo.eval_frame
    set_eval_frame = frames.set_eval_frame

    def call(*arguments: Any, **options: Any) -> Any:
        compiler = set_eval_frame(None)
        try:
            return (function if compiler is None else compiled)(*arguments, **options)
        finally:
            set_eval_frame(compiler)

    # The first mark keeps it out of its caller's graph, and the second from having one of its own.
    vars(call)["_torchdynamo_disable"] = True
    if hasattr(frames, "set_code_exec_strategy"):
        skip = frames._FrameExecStrategy(frames._FrameAction.SKIP, frames._FrameAction.DEFAULT)
        frames.set_code_exec_strategy(call.__code__, skip)
    else:
        frames.skip_code(call.__code__)
    return call


def _disabled_on_demand(function: AnyFunction, compiled: AnyFunction) -> AnyFunction:
    def call(*arguments: Any, **options: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(compiled)(*arguments, **options)
        return function(*arguments, **options)

    return call
