"""Sweeps: runs over seeds and a grid of settings, and the table that compares them."""
