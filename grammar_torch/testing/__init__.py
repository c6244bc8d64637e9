"""Checks for a model of your own."""

from grammar_torch.testing.contract import check_grammar

__all__ = ["check_grammar"]
