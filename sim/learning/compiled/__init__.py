"""The compiled engine: machine code for a user's small network, generated layer by layer."""
