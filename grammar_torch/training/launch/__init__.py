"""Processes, Trainers and signals."""
