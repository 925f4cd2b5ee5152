"""The experiments of the five papers, repeated on real images."""
