"""The back end that runs the Numba kernels of `grammar_torch.kernels.cpu`."""
