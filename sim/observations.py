"""The arrays of a round that metrics are measured on, and the formulas that measure them."""

import math
from dataclasses import dataclass

import numpy as np

from sim.arrays import Complex, energy
from sim.federation.merging import weighted_sum
from sim.learning.losses import mean_loss
from sim.parts.stage import Stages
from sim.radio.air import Air
from sim.schemes.base import Estimate
from sim.updates.source import Evaluation, Predictions


@dataclass(frozen=True)
class Exchange:
    """One round's use of the uplink."""

    estimate: Estimate
    air: Air
    stages: Stages  # for a metric that one of the run's parts works out


def accuracy(found: Predictions | None) -> float | None:
    return None if found is None else float(np.mean(found.outputs.argmax(axis=1) == found.answers))


def loss(found: Predictions | None) -> float | None:
    return None if found is None else mean_loss(*found)


def accuracy_by_class(evaluation: Evaluation) -> list[float | None]:
    """None for a class with no examples."""
    logits, labels = evaluation.test
    totals = np.bincount(labels, minlength=logits.shape[1])
    hits = np.bincount(labels[logits.argmax(axis=1) == labels], minlength=logits.shape[1])
    return [float(hit / total) if total else None for hit, total in zip(hits, totals, strict=True)]


def error_of_the_update(exchange: Exchange) -> float | None:
    estimate = exchange.estimate
    if estimate.sent is None:
        return None
    return nmse(estimate.update, weighted_sum(estimate.sent, exchange.air.weights))


def errors_of_the_symbols(exchange: Exchange) -> list[float | None] | None:
    estimate, air = exchange.estimate, exchange.air
    if estimate.symbols is None or estimate.combined is None:
        return None
    if estimate.symbols.ndim == 1:
        return [nmse(estimate.combined, estimate.symbols)]
    errors = map(nmse, estimate.combined, estimate.symbols)
    by_client = dict(zip(air.clients.tolist(), errors, strict=True))
    return [by_client.get(client) for client in range(air.config.clients)]


def predicted_error(exchange: Exchange) -> float | None:
    predicted = exchange.estimate.predicted_nmse
    return float(predicted) if predicted is not None and math.isfinite(predicted) else None


def nmse(estimate: Complex, truth: Complex) -> float | None:
    """‖estimate − truth‖² / ‖truth‖², or None where that is no number."""
    size = float(energy(truth))
    ratio = float(energy(estimate - truth)) / size if size else math.nan
    return ratio if math.isfinite(ratio) else None
