"""What is measured in a round, and how it follows from the round's arrays."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sim.arrays import Complex, Indices, Real, energy
from sim.errors import InputError
from sim.federation.merging import weighted_sum
from sim.schemes.base import Estimate

METRIC_NAME = re.compile(r"[A-Za-z]\w{0,39}", re.ASCII)
MOST_METRICS = 32  # of a scheme's own, in one run


@dataclass(frozen=True)
class Record:
    """One round's metrics. A value is None where it was not measured.

    Attributes:
        round: The round's number. Round 0 is the untrained model.
        accuracy: On the test set, from 0 to 1.
        loss: The mean cross-entropy on the test set, in nats.
        class_accuracy: One for each class, None for a class with no test examples.
        channel_uses: Symbols so far, pilots included.
        symbol_nmse: The error after combining: one for each client of the run, None for those
            that sat the round out, or a single one for a sum.
        aggregation_nmse: The error of the server's estimate against the weighted sum of what
            the clients sent.
        energy: Spent so far by all clients, pilots included. A symbol at full power is 1.
        predicted_nmse: The mean of `symbol_nmse` in closed form, where one holds.
        validation_accuracy: On the examples that `validation_fraction` holds out.
        metrics: The scheme's own numbers, from its `Estimate`.
    """

    round: int
    accuracy: float | None = None
    loss: float | None = None
    class_accuracy: list[float | None] | None = None
    channel_uses: int = 0
    symbol_nmse: list[float | None] | None = None
    aggregation_nmse: float | None = None
    energy: float | None = None
    predicted_nmse: float | None = None
    validation_accuracy: float | None = None
    metrics: dict[str, float] = field(default_factory=dict, hash=False)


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


def own_metrics(estimate: Estimate, names: set[str]) -> dict[str, float]:
    """Checked. `names` holds those of the earlier rounds, and gains these."""
    given = {} if estimate.metrics is None else estimate.metrics
    if not isinstance(given, Mapping):
        raise InputError('Estimate.metrics must be a dict, as in metrics={"hits": 3}')
    found = {}
    for name, value in given.items():
        if not (isinstance(name, str) and METRIC_NAME.fullmatch(name)):
            raise InputError(
                f"Estimate.metrics has the name {name!r:.60}, which cannot be a column: use up to "
                "40 letters, digits and _, starting with a letter"
            )
        if alike := [each for each in names if each != name and each.lower() == name.lower()]:
            raise InputError(
                f"Estimate.metrics has {alike[0]} and {name}, which differ only in case"
            )
        if (number := np.asarray(value)).ndim or number.dtype.kind not in "buif":
            raise InputError(
                f"Estimate.metrics[{name!r}] must be one real number, not {value!r:.60}"
            )
        names.add(name)
        if len(names) > MOST_METRICS:
            raise InputError(
                f"Estimate.metrics has had more than {MOST_METRICS} names in this run, the last "
                f"being {name}: keep to the same few in every round"
            )
        if not np.isnan(number):
            found[name] = float(number)
    return found


def link_metrics(
    estimate: Estimate, clients: Indices, weights: Real, all_clients: int
) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if estimate.predicted_nmse is not None and math.isfinite(estimate.predicted_nmse):
        found["predicted_nmse"] = float(estimate.predicted_nmse)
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
