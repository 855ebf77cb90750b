"""A synthetic problem of linear regression, whose best weights and curvature are known."""

import dataclasses
from typing import Annotated

import numpy as np
from pydantic import Field

from sim.arrays import Real
from sim.data.assemble import assemble_real
from sim.data.dataset import Dataset
from sim.data.reading import check_size
from sim.errors import InputError
from sim.parameters.values import Number, Whole
from sim.streams import stream

Spread = Annotated[Number, Field(ge=0, le=1e6)]


def least_squares(
    *,
    clients: Annotated[Whole, Field(ge=1, le=100_000)] = 20,
    examples: Annotated[Whole, Field(ge=1, le=10**6)] = 100,
    features: Annotated[Whole, Field(ge=1, le=2000)] = 20,
    heterogeneity: Spread = 1.0,
    noise: Spread = 0.1,
) -> Dataset:
    """Each client has `examples` for training, and a quarter as many for testing.

    Client k has the targets x·w_k + noise, with w_k = w + heterogeneity·v_k. The entries of w and
    v_k are N(0, 1/features). Each of its features is normal, with a deviation of its own:
    2^(u·min(heterogeneity, 1)), for a u that is uniform from −1 to 1.
    """
    each = examples + -(-examples // 4)
    check_size("least-squares would take", 24 * clients * each * (features + 1))
    if clients * examples <= features:
        raise InputError(
            f"least-squares has {clients * examples:,} training examples, and needs more than its "
            f"{features:,} features, or it has no single optimum"
        )
    rng = stream(0, "least squares")
    common, own = rng.standard_normal(features), rng.standard_normal((clients, features))
    truths = (common + heterogeneity * own) / np.sqrt(features)
    deviations = 2 ** (min(heterogeneity, 1) * rng.uniform(-1, 1, (clients, 1, features)))
    inputs = (deviations * rng.standard_normal((clients, each, features))).astype(np.float32)
    targets = inputs @ truths[:, :, None] + noise * rng.standard_normal((clients, each, 1))
    train, test = (
        (inputs[:, rows].reshape(-1, features), targets[:, rows].reshape(-1, 1).astype(np.float32))
        for rows in (slice(examples), slice(examples, None))
    )
    optimum, curvatures = _solved(*train)
    return dataclasses.replace(
        assemble_real(train, test),
        client_ids=np.repeat(np.arange(clients), examples),
        clients=clients,
        optimum=optimum,
        remarks=(f"curvature of the loss: L = {curvatures[-1]:.6g}, μ = {curvatures[0]:.6g}",),
    )


def _solved(inputs: Real, targets: Real) -> tuple[Real, Real]:
    """The best weights with the bias last, and the Hessian's eigenvalues in rising order."""
    design = np.column_stack([inputs.astype(np.float64), np.ones(len(inputs))])
    optimum, _, _, singular_values = np.linalg.lstsq(design, targets[:, 0].astype(np.float64))
    return optimum, singular_values[::-1] ** 2 / len(design)
