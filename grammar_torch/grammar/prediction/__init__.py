"""A grammar as a language model: prefix probabilities, surprisal, next tokens and continuations."""
