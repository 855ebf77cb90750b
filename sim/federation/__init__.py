"""Federated averaging without the radio: who holds what, who takes part, and how updates merge."""
