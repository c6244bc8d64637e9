"""Experiments that measure accuracy. The scripts one folder up measure speed."""
