"""The kinds of grammar: dense and sparse PCFGs, neural grammars, span parsers and ensembles."""
