"""Regions that grow from markers."""
