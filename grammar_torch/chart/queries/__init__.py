"""What is computed from the passes: trees, samples, entropy and prefix probabilities."""
