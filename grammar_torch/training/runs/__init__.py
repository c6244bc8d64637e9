"""A whole run: its inputs, stages, callbacks, progress messages and files."""
