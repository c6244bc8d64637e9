"""The kernel of the tangent passes. Its job is a `TangentJob`, so `duals.py` carries tangents."""

from grammar_torch.kernels.cpu.source.dense.passes import run

__all__ = ["run"]
