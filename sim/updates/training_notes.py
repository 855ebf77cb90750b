"""Where a run's training does other than its user may think."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from sim.data import load_dataset
from sim.facts import RunFacts
from sim.learning.building import model_of
from sim.learning.inputs import conversion
from sim.parameters.config import DEFAULTS
from sim.parts.code import describe_error
from sim.parts.mentions import mentioned_by
from sim.parts.references import label_of
from sim.parts.stage import Stages
from sim.streams import stream
from sim.updates.in_a_step import LocalLoss
from sim.updates.training_checks import unprotected

_FLAT = 1e-3  # the slope at an optimum, as a share of that at the initial weights
# What a local algorithm must use of its client, for a parameter to act.
_ACTS_THROUGH = {"local_momentum": ("sgd",), "local_lr": ("sgd", "rate")}
_OF_OPTIMA: dict[tuple[Any, ...], str | None] = {}


def training_notes(run: RunFacts) -> Iterator[str]:
    if not run.dataset:
        return
    label = run.parts["model"].part.label
    yield from (f"the model {label} {note}" for note in model_of(run.parts).notes)
    if not run.parts.traits("privacy").can_be_skipped:
        yield from _of_privacy(run)
    if run.vectors_sent > 1 and run.parts.traits("scheme").gives_only_signs:
        yield (
            f"{run.parts.words_for('scheme')} gives the server only signs, and "
            f"{run.parts.words_for('local_algorithm')} needs the mean of its second vectors: use "
            "another scheme"
        )
    if run.parts.is_own("local_algorithm"):
        yield from _passed_by(run)
    if run.data.optimum is not None and (problem := _why_no_true_gap(run, len(run.data.optimum))):
        yield f"the optimum of {label_of('dataset', run.config.dataset)} {problem}"


def _of_privacy(run: RunFacts) -> Iterator[str]:
    words = run.parts.words_for("privacy")
    yield from (
        f"{words} does not protect all that is sent, since {leak}" for _, leak in unprotected(run)
    )
    if run.config.normalise == "standard":
        yield (
            f"{words} does not cover normalise = 'standard', whose means and deviations come from "
            "all clients' examples: it takes them to be public"
        )


def _passed_by(run: RunFacts) -> Iterator[str]:
    part = run.parts["local_algorithm"].part
    for key, names in _ACTS_THROUGH.items():
        if getattr(run.config, key) != DEFAULTS[key] and _mentions(part).isdisjoint({key, *names}):
            used = " or ".join(f"client.{name}" for name in names)
            yield f"{key} has no effect on {part.label}, which does not use {used}"


@functools.lru_cache(maxsize=64)
def _mentions(part: Any) -> frozenset[str]:
    return mentioned_by(part.target, part.options)


def _why_no_true_gap(run: RunFacts, size: int) -> str | None:
    """In words that follow "the optimum"."""
    config, model = run.config, model_of(run.parts)
    if not run.has_optimum:
        return f"has {size:,} weights and the model {run.size:,}, so there is no optimality_gap"
    if model.traits.statistics:
        return "does not include the model's running statistics, so there is no optimality_gap"
    key = run.data, model, run.parts["local_loss"], config.weight_decay, config.normalise
    if key not in _OF_OPTIMA:
        _OF_OPTIMA[key] = _why_not_flat(run)
    return _OF_OPTIMA[key]


def _why_not_flat(run: RunFacts) -> str | None:
    from sim.updates.optimum import ExactObjective

    assert run.dataset
    config, model, data = run.config, model_of(run.parts), load_dataset(run.dataset)
    assert data.optimum is not None
    convert = conversion(config.normalise, model, data, np.arange(len(data.train_inputs)))
    try:
        loss = LocalLoss(Stages(run.parts))
        objective = ExactObjective(model, data, convert, loss, config.weight_decay)
        at_the_start = objective.slope_at(model.initial_weights(stream(0, "initial weights")))
        if objective.slope_at(data.optimum) <= _FLAT * at_the_start:
            return None
    except RuntimeError as error:
        return (
            f"gives no optimality_gap, since your code fails in double precision "
            f"({describe_error(error)}): give its tensors the type of its inputs, by .to(x.dtype)"
        )
    except Exception:  # a fault that the trial or the run will name
        return None
    return (
        f"is not the best for {run.parts.words_for('model')}, {run.parts.words_for('local_loss')}, "
        f"weight_decay = {config.weight_decay:g} and normalise = {config.normalise!r}, since the "
        "objective is not flat there. So optimality_gap is too small, and may fall below 0. The "
        "weights go in the order of the model's parameters, as in a Linear's rows and then its bias"
    )
