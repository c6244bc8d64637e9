"""Restarts: their initial grammars, and the selection of the best one."""
