"""A grammar as a language model: the probability of every prefix, and of what may follow it."""
