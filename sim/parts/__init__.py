"""Finding, loading and hashing code: the built-in parts and the user's own."""
