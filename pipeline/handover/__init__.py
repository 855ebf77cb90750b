"""Handing a study to someone else as one file, and comparing two studies."""
