"""Compiled CPU kernels for the chart. They take only addresses and sizes, and do not use torch.

`plan.py` divides a batch among threads, `workspace.py` sizes their scratch memory, and `launch.py`
runs a kernel on the jobs that `jobs.py` defines. `cache.py` compiles and loads the kernels.
`source/` holds their Numba code and its formulas. Only the compiling subprocess imports it.
"""
