"""A regulariser that each client remembers, like FedDyn's (Acar et al., arXiv 2111.04263)."""

import numpy as np

import airsweep


def dynamic(weights: np.ndarray, client: airsweep.Client, *, alpha: float = 1.0) -> np.ndarray:
    """The client minimises its loss − h·w + α/2·‖w − weights‖², and then moves its h."""
    moved, h = weights.copy(), client.state.get("h", 0)
    for batch in client.batches:
        moved -= client.rate * (client.gradient(moved, batch) - h + alpha * (moved - weights))
    client.state["h"] = h - alpha * (moved - weights)
    return moved - weights - client.state["h"] / alpha  # the server's own h is the mean of these
