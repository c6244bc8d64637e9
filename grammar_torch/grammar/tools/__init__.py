"""Functions over a whole grammar: loading, pruning, sampling, evaluation and NLTK conversion."""
