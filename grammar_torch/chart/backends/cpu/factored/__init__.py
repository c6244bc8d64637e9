"""The CPU back end for `LowRankRules`, with a head or without."""
