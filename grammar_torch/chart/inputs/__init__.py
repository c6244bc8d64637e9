"""What every pass takes: the sentences (a forest) and their log weights, checked."""
