"""Operators on the connected sets of equal pixels."""
