"""The kernels of a span CRF, which has span scores and no rules."""
