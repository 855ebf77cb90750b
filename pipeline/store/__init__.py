"""The results folder, which is the record of everything that has run."""
