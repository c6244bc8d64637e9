"""A whole run: its plan, its stages and restarts, and its files."""
