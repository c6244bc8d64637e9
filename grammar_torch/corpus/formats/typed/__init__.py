"""Brackets that a person types: the answers in a file of questions, and phrases in prose."""
