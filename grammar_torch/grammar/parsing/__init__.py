"""Batched parsing and scoring of sentences with any `Scorer`: trees, likelihoods and marginals."""
