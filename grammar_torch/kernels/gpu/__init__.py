"""Triton kernels for the chart. Importing any module of this folder imports Triton.

`spans.py` has the whole passes of a span CRF. A grammar's chart is filled one width at a time:
`dense.py` and `factored.py` sum over splits, `cells.py` has what those two share, and `trees.py`
traces the best tree back. All tensors are contiguous.

No address has two writers in one launch, so there are no atomics, and a run repeats bit for bit.
"""
