"""What is measured of the model in an evaluated round."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim.arrays import Indices, Real
from sim.data.dataset import Dataset
from sim.federation.clients import Federation
from sim.global_generators import GlobalGenerators
from sim.learning.engine import Engine
from sim.learning.inputs import Conversion
from sim.learning.losses import mean_loss
from sim.learning.models import Model
from sim.own_metrics import collecting, current_collector
from sim.parts.stage import Stages
from sim.parts.traits import PartTraits
from sim.streams import stream
from sim.updates.in_a_step import LocalLoss
from sim.updates.source import Evaluation, Predictions


@PartTraits(can_be_skipped=True)
def standard(outputs: Real, targets: NDArray[Any]) -> dict[str, float]:
    """The built-in `evaluation`, which adds nothing to the metrics that every run has."""
    return {}


class Evaluator:
    def __init__(
        self,
        stages: Stages,
        model: Model,
        dataset: Dataset,
        federation: Federation,
        engine: Engine,
        convert: Conversion | None,
    ) -> None:
        self._stages, self._config, self._loss = stages, stages.config, LocalLoss(stages)
        self._model, self._dataset, self._federation = model, dataset, federation
        self._engine, self._convert = engine, convert

    def evaluate(self, weights: Real, statistics: Real, round_number: int) -> Evaluation:
        values, held_out = np.concatenate([weights, statistics]), self._federation.held_out
        self._loss.round = round_number
        test = self._predictions(values, None)
        if not np.isfinite(test.outputs).all():
            return Evaluation(test)
        if not self._stages.parts.traits("evaluation").can_be_skipped:
            self._report_own(test, weights, round_number)
        return Evaluation(
            test,
            self._predictions(values, held_out) if len(held_out) else None,
            self._train_loss(values, weights) if self._config.evaluate_training else None,
            self._gap(weights),
        )

    def _predictions(self, values: Real, examples: Indices | None) -> Predictions:
        """Of those training examples, or of the test set."""
        data = self._dataset
        with collecting(None):  # how often a model's code runs depends on the engine
            outputs = self._engine.logits(values, examples)
        answers = data.test_answers if examples is None else data.train_answers[examples]
        return Predictions(outputs, answers)

    def _train_loss(self, values: Real, weights: Real) -> float:
        """Σ w_k·F_k, where F_k is the local loss of all of client k's examples, with decay."""
        federation = self._federation
        found = self._predictions(values, np.concatenate(federation.examples))
        decay = self._config.weight_decay / 2 * float(np.square(weights, dtype=float).sum())
        if self._model.objective.plain_loss:
            return mean_loss(*found) + decay
        import torch

        sizes, flat = federation.sizes[federation.sizes > 0].tolist(), torch.tensor(weights)
        pairs = zip(*(torch.tensor(each).split(sizes) for each in found), strict=True)
        losses = [float(self._loss.measure(outputs, targets, flat)) for outputs, targets in pairs]
        return float(np.average(losses, weights=sizes)) + decay

    def _gap(self, weights: Real) -> float | None:
        if not self._exact:
            return None
        objective, least = self._exact
        if not self._model.objective.plain_loss:  # which may change with the round
            least = objective.at(self._dataset.optimum)
        return float(objective.at(weights) - least)

    @functools.cached_property
    def _exact(self) -> tuple[Any, float] | None:
        """The objective, and its value at the data set's optimum. `plan` says why there is none."""
        optimum = self._dataset.optimum
        if optimum is None or len(optimum) != self._model.size or self._model.traits.statistics:
            return None
        from sim.updates.optimum import ExactObjective

        decay = self._config.weight_decay
        objective = ExactObjective(self._model, self._dataset, self._convert, self._loss, decay)
        try:
            return objective, objective.at(optimum)
        except RuntimeError:  # the user's code works in single precision only
            return None

    def _report_own(self, test: Predictions, weights: Real, round_number: int) -> None:
        evaluation, metrics = self._stages["evaluation"], current_collector()
        optimum = self._dataset.optimum
        # Its own generators, or evaluating a run's last round would change the later ones.
        seed = stream(self._config.seed, "evaluation", round_number).integers(2**63)
        metrics.is_evaluating = True
        try:
            with GlobalGenerators(int(seed)).in_use():
                given = evaluation.off_the_trail(
                    self._engine.as_the_module_gives(test.outputs).copy(),
                    test.answers.copy(),
                    round_number=lambda: round_number,
                    weights=weights.copy,
                    optimum=lambda: None if optimum is None else optimum.copy(),
                )
            if not isinstance(given, Mapping):
                raise evaluation.failure(
                    f'must return a dict of numbers, as in {{"top5": 0.9}}, not {given!r:.40}'
                )
            for name, value in given.items():
                metrics.add(name, value, "last", self._stages.parts.words_for("evaluation"))
        finally:
            metrics.is_evaluating = False
