"""The paper's CNN as one Numba kernel: forward and backward, with activations kept in cache."""
