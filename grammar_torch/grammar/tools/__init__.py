"""What is done to a whole grammar: loading, pruning, sampling, scoring and exchange."""
