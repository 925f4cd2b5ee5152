"""Primitives and functions of blocks that look no further than a window."""
