"""Compiled CPU kernels for the chart. They know addresses and sizes, and nothing of torch.

`source/` is their Numba code, which only the compiling process imports.
"""
