"""Coarse-to-fine parsing with subcategories (Petrov and Klein 2007).

`listing` fills the whole chart of a grammar of categories, and lists its probable edges. `refining`
runs inside-outside over the subcategories, on those edges alone. `summing` fills the whole chart of
the subcategories.
"""
