"""Let `torch.compile` and `torch.func` treat a whole query as one opaque operation.

A pass reads lengths on the host, writes its tables in place and may call compiled kernels. No
tracer can follow that, so none is asked to: the query always runs eagerly, on plain tensors.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import torch
from torch import Tensor

from grammar_torch.chart.inputs.gradients import probe, pull_back, recording
from grammar_torch.runtime.eager import Function, eager
from grammar_torch.runtime.nesting import map_tensors, tensors_in, with_tensors

Flat = Callable[..., tuple[Tensor, ...]]

#: Whether a transform of `torch.func` is running, whose tensors may be wrappers without values.
is_transforming = torch._C._are_functorch_transforms_active


def sealed(function: Function) -> Function:
    """Make `function` eager, and its backward pass too."""

    def compiled(*arguments: Any, **options: Any) -> Any:
        if is_transforming() or not torch.is_grad_enabled():
            return function(*arguments, **options)
        return _as_one_operation(_Sealed, function, None, arguments, options)

    return eager(function, compiled)


def opaque(function: Function, *, random: bool = False) -> Function:
    """Seal `function`, and give it a rule for each transform of `torch.func`.

    Its derivatives run it again. A `random` one is seeded, so that it draws the same noise then.
    """

    def transformed(*arguments: Any, **options: Any) -> Any:
        # Drawn out here, the seed obeys the `randomness` that was given to `vmap`.
        seed = torch.randint(2**62, (), device="cpu") if random else None
        return _as_one_operation(_Opaque, function, seed, arguments, options)

    @functools.wraps(function)
    def plain(*arguments: Any, **options: Any) -> Any:
        return (transformed if is_transforming() else function)(*arguments, **options)

    return sealed(cast(Function, plain))


def opaque_and_random(function: Function) -> Function:
    return opaque(function, random=True)


def _as_one_operation(operation: Any, function: Callable[..., Any], *given: Any) -> Any:
    """`operation` applied to `function`, with a seed, arguments and options as flat tensors."""
    given, outlines = map_tensors(lambda tensor: tensor, given), []

    def flat(*tensors: Tensor) -> tuple[Tensor, ...]:
        seed, arguments, options = with_tensors(given, tensors)
        with _seeded(seed):
            answer = function(*arguments, **options)
        outlines.append(map_tensors(lambda _: torch.empty(0), answer))
        return tuple(tensors_in(answer))

    outputs = operation.apply(flat, *tensors_in(given))
    return with_tensors(outlines[0], outputs)


@contextmanager
def _seeded(seed: Tensor | None) -> Iterator[None]:
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(gpus, enabled=seed is not None):
        if seed is not None:
            for generator in torch.default_generator, *torch.cuda.default_generators:
                generator.manual_seed(int(seed))
        yield


class _Sealed(torch.autograd.Function):
    """Holds a function's graph inside one node, for a compiled step that also calls `backward`.

    The compiler would otherwise trace the Python of every node on the way back.
    """

    @staticmethod
    def forward(ctx: Any, function: Flat, *inputs: Tensor) -> tuple[Tensor, ...]:
        with torch.enable_grad():
            aliases = [probe(tensor) if tensor.requires_grad else tensor for tensor in inputs]
            inner = function(*aliases)
        ctx.save_for_backward(*(alias for alias in aliases if alias.requires_grad), *inner)
        outputs = [tensor.detach().clone() for tensor in inner]
        pairs = zip(outputs, inner, strict=True)
        ctx.mark_non_differentiable(*(output for output, made in pairs if not made.requires_grad))
        return tuple(outputs)

    @staticmethod
    @eager
    def backward(ctx: Any, *above: Tensor) -> tuple[Tensor | None, ...]:
        saved, count = ctx.saved_tensors, sum(ctx.needs_input_grad)
        gradients = iter(pull_back(saved[count:], saved[:count], above, torch.is_grad_enabled()))
        return tuple(next(gradients) if need else None for need in ctx.needs_input_grad)


class _Opaque(torch.autograd.Function):
    """A function from tensors to tensors. Each derivative is one too, so transforms compose."""

    @staticmethod
    def forward(function: Flat, *inputs: Tensor) -> tuple[Tensor, ...]:
        return function(*(tensor.detach() for tensor in inputs))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.function, *tensors = inputs
        ctx.outputs = [(each.shape, each.dtype, each.device) for each in output]
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.mark_non_differentiable(*(each for each in output if not each.is_floating_point()))

    @staticmethod
    @eager
    def backward(ctx: Any, *above: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        gradients = iter(_Opaque.apply(_pullback(ctx.function, needed), *inputs, *above))
        return None, *(next(gradients) if need else None for need in needed)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        """A pullback is linear in what it pulls back, so its own pullback pushes forward."""
        inputs = ctx.saved_tensors
        moving = [tensor.is_floating_point() for tensor in inputs]
        zeros = [torch.zeros(shape, dtype=dtype, device=at) for shape, dtype, at in ctx.outputs]
        moved = [zero.is_floating_point() for zero in zeros]
        push = _pullback(_pullback(ctx.function, moving), [False] * len(inputs) + moved)
        given = [tangent for tangent, moves in zip(tangents, moving, strict=True) if moves]
        results = iter(_Opaque.apply(push, *inputs, *zeros, *given))
        return tuple(next(results) if moves else None for moves in moved)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Any, int]:
        """One call for each entry, since they may differ in lengths, brackets and rules."""

        def entry(index: int) -> list[Any]:
            pairs = zip(inputs, axes, strict=True)
            return [each if axis is None else each.select(axis, index) for each, axis in pairs]

        results = [_Opaque.apply(*entry(index)) for index in range(info.batch_size)]
        return tuple(map(torch.stack, zip(*results, strict=True))), 0


def _pullback(function: Flat, needed: Sequence[bool]) -> Flat:
    """From the inputs of `function` and a gradient for each output, those of `needed` inputs."""

    def pulled(*tensors: Tensor) -> tuple[Tensor, ...]:
        differentiable = torch.is_grad_enabled()
        with recording():
            inputs = [probe(t) if need else t for t, need in zip(tensors, needed, strict=False)]
            by = [tensor for tensor, need in zip(inputs, needed, strict=True) if need]
            return pull_back(function(*inputs), by, tensors[len(needed) :], differentiable)

    return pulled
