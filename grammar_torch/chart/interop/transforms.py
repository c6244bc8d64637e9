"""Let `torch.compile`, `torch.func` and `torch.export` treat a query as one opaque operation.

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
from grammar_torch.runtime.synchronisation import without_sync
from grammar_torch.runtime.torch_internals import is_exporting, is_transforming

Flat = Callable[..., tuple[Tensor, ...]]


def sealed(function: Function) -> Function:
    """Keep `torch.compile` from tracing `function`, or its backward pass."""

    def compiled(*arguments: Any, **options: Any) -> Any:
        if is_transforming() or not torch.is_grad_enabled():
            return function(*arguments, **options)
        return _as_one_operation(_Sealed, function, None, arguments, options)

    return eager(function, compiled)


def opaque(function: Function, *, random: bool = False) -> Function:
    """Seal `function`, and give it a rule for each transform of `torch.func`.

    Each derivative runs `function` again. If it is `random`, it is seeded to draw the same noise.
    """

    def transformed(*arguments: Any, **options: Any) -> Any:
        # The seed is drawn under the transform, so that it obeys `vmap`'s `randomness`.
        seed = torch.randint(2**62, (), device="cpu") if random else None
        return _as_one_operation(_Opaque, function, seed, arguments, options)

    @functools.wraps(function)
    def plain(*arguments: Any, **options: Any) -> Any:
        if is_exporting():
            return _exported(function, arguments, options)
        return (transformed if is_transforming() else function)(*arguments, **options)

    return sealed(cast(Function, plain))


opaque_and_random = functools.partial(opaque, random=True)


def _exported(function: Callable[..., Any], arguments: Any, options: Any) -> Any:
    """Trace a query for `torch.export`, which records the forward pass but no custom backward.

    An exported program cannot retry or raise. So it runs in true log space, and answers NaN where a
    check fails. It holds only torch's own operators, so that it loads without this package.
    """
    with without_sync(exact=True) as checks:
        answer = function(*arguments, **options)
    # Torch has no derivative for zeta. So backward raises, where it would have given zeros.
    inputs = [tensor for tensor in tensors_in((arguments, options)) if tensor.is_floating_point()]
    zero = 0 * torch.special.zeta(2 + sum(t.flatten()[:0].sum().float() for t in inputs), 1)
    offset = zero.masked_fill(checks.as_tensor(), torch.nan)
    return map_tensors(lambda part: part + offset if part.is_floating_point() else part, answer)


def _as_one_operation(operation: Any, function: Callable[..., Any], *given: Any) -> Any:
    """Call `function` through the autograd Function `operation`, which needs flat tensors.

    `given` holds a seed or None, the arguments, and the keyword arguments.
    """
    given, structures = map_tensors(lambda tensor: tensor, given), []

    def flat(*tensors: Tensor) -> tuple[Tensor, ...]:
        seed, arguments, options = with_tensors(given, tensors)
        with _seeded(seed):
            answer = function(*arguments, **options)
        structures.append(map_tensors(lambda _: torch.empty(0), answer))
        return tuple(tensors_in(answer))

    outputs = operation.apply(flat, *tensors_in(given))
    return with_tensors(structures[0], outputs)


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
    def backward(ctx: Any, *grad_outputs: Tensor) -> tuple[Tensor | None, ...]:
        saved, count = ctx.saved_tensors, sum(ctx.needs_input_grad)
        gradients = iter(
            pull_back(saved[count:], saved[:count], grad_outputs, torch.is_grad_enabled())
        )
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
    def backward(ctx: Any, *grad_outputs: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        gradients = iter(_Opaque.apply(_pullback(ctx.function, needed), *inputs, *grad_outputs))
        return None, *(next(gradients) if need else None for need in needed)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        """Compute `J · tangent` as the gradient of `Jᵀ · v` by v, in which it is linear."""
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
        """Call the function once for each entry, since their lengths and brackets may differ."""

        def entry(index: int) -> list[Any]:
            pairs = zip(inputs, axes, strict=True)
            return [each if axis is None else each.select(axis, index) for each, axis in pairs]

        results = [_Opaque.apply(*entry(index)) for index in range(info.batch_size)]
        return tuple(map(torch.stack, zip(*results, strict=True))), 0


def _pullback(function: Flat, needed: Sequence[bool]) -> Flat:
    """Return the map from the inputs and grad_outputs of `function` to the `needed` gradients."""

    def pulled(*tensors: Tensor) -> tuple[Tensor, ...]:
        differentiable = torch.is_grad_enabled()
        with recording():
            inputs = [probe(t) if need else t for t, need in zip(tensors, needed, strict=False)]
            by = [tensor for tensor, need in zip(inputs, needed, strict=True) if need]
            return pull_back(function(*inputs), by, tensors[len(needed) :], differentiable)

    return pulled
