"""The kernels, in Numba. Each is compiled by `python -m grammar_torch.kernels.cpu.source`."""
