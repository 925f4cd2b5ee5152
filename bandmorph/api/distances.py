"""The distance to the nearest flagged pixel."""
