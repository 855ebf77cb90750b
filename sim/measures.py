"""Turning a round's arrays into its metrics."""

import math
from typing import Any

import numpy as np

from sim.arrays import Complex, Indices, Real
from sim.merging import weighted_sum
from sim.radio.channel import energy
from sim.schemes.base import Estimate


def learning_metrics(logits: Real, labels: Indices) -> dict[str, Any]:
    """Accuracy, mean cross-entropy, and accuracy by class (None for a class with no examples)."""
    right = logits.argmax(axis=1) == labels
    shifted = logits.astype(np.float64) - logits.max(axis=1, keepdims=True)
    losses = np.log(np.exp(shifted).sum(axis=1)) - shifted[np.arange(len(labels)), labels]
    totals = np.bincount(labels, minlength=logits.shape[1])
    hits = np.bincount(labels[right], minlength=logits.shape[1])
    return {
        "accuracy": float(right.mean()),
        "loss": float(losses.mean()),
        "class_accuracy": [float(h / n) if n else None for h, n in zip(hits, totals, strict=True)],
    }


def link_metrics(
    estimate: Estimate, clients: Indices, weights: Real, all_clients: int
) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if estimate.sent is not None:
        found["aggregation_nmse"] = nmse(estimate.update, weighted_sum(estimate.sent, weights))
    if estimate.symbols is not None and estimate.combined is not None:
        if estimate.symbols.ndim == 1:
            found["symbol_nmse"] = [nmse(estimate.combined, estimate.symbols)]
        else:
            errors = map(nmse, estimate.combined, estimate.symbols)
            by_client = dict(zip(clients.tolist(), errors, strict=True))
            found["symbol_nmse"] = [by_client.get(client) for client in range(all_clients)]
    return found


def nmse(estimate: Complex, truth: Complex) -> float | None:
    """‖estimate − truth‖² / ‖truth‖², or None where that is no number."""
    size = float(energy(truth))
    ratio = float(energy(estimate - truth)) / size if size else math.nan
    return ratio if math.isfinite(ratio) else None
