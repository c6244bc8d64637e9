"""Fetching the corpora of the benchmarks and tests."""
