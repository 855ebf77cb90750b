"""The numbers: collect -> outcomes -> study -> tables."""
