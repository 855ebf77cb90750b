"""Why a model cannot be trained on a run's data, or not in private."""

import functools
from collections.abc import Hashable, Iterator
from typing import Any, cast

from sim.data.dataset import DataInfo
from sim.errors import Conflict
from sim.facts import RunFacts
from sim.learning.building import model_of
from sim.parts.references import label_of


def training_conflicts(run: RunFacts) -> Iterator[Conflict]:
    config, data, model = run.config, run.data, model_of(run.parts)
    if config.validation_fraction and run.kept_counts == data.class_counts:
        yield Conflict(
            ("validation_fraction", "dataset"),
            f"validation_fraction = {config.validation_fraction:g}: holds out none of the "
            f"{sum(data.class_counts):,} training examples. Raise it",
        )
    partition = run.parts["partition"].part
    if "client_ids" in partition.asks and not data.clients:
        yield Conflict(
            ("partition", "dataset"),
            f"partition = {partition.label!r} needs a client id for each training example, and "
            f"{label_of('dataset', config.dataset)} has none: call their column or array client, "
            "or name it with dataset_options.client",
        )
    if model.traits.needs_pairs and config.batch_size == 1:
        yield Conflict(
            ("batch_size", "model", "dataset"),
            "batch_size = 1: the model cannot train on a single example, as happens with "
            "BatchNorm. Use a larger batch",
        )
    if model.traits.tokens and config.normalise != "unit":
        yield Conflict(
            ("normalise", "model"),
            f"normalise = {config.normalise!r}: the model looks its inputs up as tokens, so they "
            "cannot be scaled. Leave normalise out",
        )
    if problem := _token_problem(cast(Hashable, model), data):
        yield Conflict(("model", "dataset"), problem)
    if run.has_method("privacy", "epsilon_after"):
        for key, leak in unprotected(run):
            words = f"{run.parts.words_for('privacy')} cannot give a true ε, since {leak}"
            yield Conflict(("privacy", *run.keys_of(key)), words)


def unprotected(run: RunFacts) -> Iterator[tuple[str, str]]:
    """What reaches the server without passing the privacy: the kind of part at fault, and words."""
    model = model_of(run.parts)
    if model.traits.statistics:
        leak = (
            "the model's running statistics reach the server without noise. Use GroupNorm in "
            "place of BatchNorm, as resnet does with model_options.norm = 'group'"
        )
        yield "model", leak
    elif model.remembers_inputs:
        yield "model", "the model remembers its inputs, and so passes one client's on to the next"
    if run.vectors_sent > 1:
        algorithm = run.parts.words_for("local_algorithm")
        yield "local_algorithm", f"{algorithm} sends a second vector without noise"


@functools.lru_cache(maxsize=256)
def _token_problem(model: Any, data: DataInfo) -> str | None:
    if not model.traits.tokens or data.extremes is None:
        return None
    from sim.learning.module_checks import token_problem

    return token_problem(model, data.extremes, data.whole)
