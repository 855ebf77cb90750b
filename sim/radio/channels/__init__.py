"""Small-scale fading: the interface, the built-in models, and files."""
