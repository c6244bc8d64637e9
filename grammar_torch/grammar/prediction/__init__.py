"""A grammar as a language model: prefixes, surprisal, the next token, and continuations."""
