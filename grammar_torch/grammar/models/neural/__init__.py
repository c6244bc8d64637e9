"""Grammars whose rule probabilities come from networks over symbol embeddings."""
