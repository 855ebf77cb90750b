"""Compressed sensing: the measurement matrices, and finding the sparse vector again."""
