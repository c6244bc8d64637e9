"""Keep `torch.compile` out of a function.

`torch.compiler.disable` does this too, but it imports the compiler, which would add seconds to
every program that never compiles.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])
_frames: Any = torch._C._dynamo.eval_frame


def eager(function: Function, in_compiled_code: Callable[..., Any] | None = None) -> Function:
    """Break the compiler's graph at `function`, and let it trace nothing inside.

    `in_compiled_code`, if given, runs in its place when the caller is compiled.
    """

    def call(*arguments: Any, **options: Any) -> Any:
        compiler = _frames.set_eval_frame(None)
        try:
            chosen = function if compiler is None else in_compiled_code or function
            return chosen(*arguments, **options)
        finally:
            _frames.set_eval_frame(compiler)

    functools.update_wrapper(call, function)
    # The first mark keeps it out of its caller's graph, and the second from having one of its own.
    vars(call)["_torchdynamo_disable"] = True
    if hasattr(_frames, "set_code_exec_strategy"):
        skip = _frames._FrameExecStrategy(_frames._FrameAction.SKIP, _frames._FrameAction.DEFAULT)
        _frames.set_code_exec_strategy(call.__code__, skip)
    else:
        _frames.skip_code(call.__code__)
    return cast(Function, call)
