"""Grammars read off a treebank, whose categories may be split into learned subcategories."""
