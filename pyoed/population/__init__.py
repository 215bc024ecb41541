"""Subjects that differ: the information that each gives about the parameters of their population."""
