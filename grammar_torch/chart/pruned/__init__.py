"""Charts pruned to a forest of probable edges, for grammars whose symbols have subcategories."""
