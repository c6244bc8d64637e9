"""Parsing a treebank grammar coarse to fine, and counting its rules under partial trees."""
