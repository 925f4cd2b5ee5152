"""The machinery of `bandmorph.measures`."""
