"""Launching a run: its processes, devices, Trainers and signal handling."""
