"""Soft brackets that raw text gives for free: its punctuation, and the habits of its words."""
