"""Sentences rewritten: respelled, binarised, or with noise in their brackets."""
