"""A grammar read from left to right: the weight of every prefix, and of what may follow it."""
