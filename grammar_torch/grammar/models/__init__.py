"""The kinds of grammar, and how each is saved."""
