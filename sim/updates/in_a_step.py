"""The two parts that an engine calls in every step: the augmentation and the loss.

A model cannot log, since the engine decides how often it runs. These two can.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim.federation.participant import Client
from sim.global_generators import GlobalGenerators
from sim.learning.inputs import in_unit_range
from sim.own_metrics import OwnMetrics, collecting, current_collector
from sim.parts.in_memory import as_numpy
from sim.parts.stage import Stage, Stages
from sim.streams import stream
from sim.trail import marked
from sim.updates.slips import watching_broadcasts


class Augmenting:
    def __init__(self, stage: Stage, are_tokens: bool) -> None:
        self._stage, self._are_tokens, self._metrics = stage, are_tokens, current_collector()
        self.has_changed_any = not stage.part.is_own

    def __call__(
        self, round_number: int, client: Client, step: int, stored: NDArray[Any]
    ) -> NDArray[Any]:
        stage = self._stage
        rng = stream(stage.config.seed, "augmentation", round_number, client.index, step)
        if stage.part.traits.takes_bytes:
            return stage.off_the_trail(stored, rng)
        inputs = stored.astype(np.float32) if self._are_tokens else in_unit_range(stored)
        before = None if self.has_changed_any else inputs.copy()
        # So that torchvision's transforms, which draw from those, follow the same position.
        with GlobalGenerators(int(rng.integers(2**63))).in_use(), collecting(self._metrics):
            given = stage.off_the_trail(
                inputs, rng, round_number=lambda: round_number, client=lambda: client
            )
        changed = stage.real_array(given, stored.shape, "the batch's inputs")
        if not self._are_tokens and as_numpy(given).dtype == np.uint8:
            raise stage.failure(
                "returns bytes. It is handed pixels as floats from 0 to 1, and must return floats "
                "on the same scale"
            )
        if not np.isfinite(changed).all():  # a kernel would drop some in silence
            raise FloatingPointError(
                *stage.failure(
                    "returns numbers that are not finite: look for a division by zero"
                ).args
            )
        self.has_changed_any = before is None or not np.array_equal(before, changed)
        return changed


class LocalLoss:
    """The run's `local_loss`, as an engine's `Loss`."""

    def __init__(self, stages: Stages) -> None:
        self._stages, self._metrics = stages, current_collector()
        self._apart = Stages(stages.parts)  # for `measure`
        self._is_new = stages.parts.is_own("local_loss")
        self.round = 0

    def __call__(self, outputs: Any, targets: Any, weights: Callable[[], Any]) -> Any:
        with contextlib.ExitStack() as stack:
            if self._is_new:
                stack.enter_context(watching_broadcasts(self._stages, len(targets)))
            self._is_new = False
            stack.enter_context(collecting(self._metrics))
            return self._checked(self._stages["local_loss"], outputs, targets, weights)

    def measure(self, outputs: Any, targets: Any, weights: Any) -> Any:
        """Outside training, and by another instance: evaluating must leave no trace in a run."""
        with GlobalGenerators(0).in_use(), collecting(OwnMetrics()):
            if hasattr(self._apart["local_loss"].body, "state"):
                self._apart = Stages(self._stages.parts)
            return self._checked(self._apart["local_loss"], outputs, targets, lambda: weights)

    def _checked(self, stage: Stage, outputs: Any, targets: Any, weights: Callable[[], Any]) -> Any:
        import torch

        loss = stage.off_the_trail(
            outputs, targets, weights=weights, round_number=lambda: self.round
        )
        if not (torch.is_tensor(loss) and loss.numel() == 1):
            found = f"the shape {tuple(loss.shape)}" if torch.is_tensor(loss) else repr(loss)[:40]
            raise stage.failure(f"must return the batch's mean loss as one tensor, not {found}")
        if outputs.requires_grad and not loss.requires_grad:
            raise stage.failure("has no gradient: compute it from `outputs`, in PyTorch alone")
        if not loss.isfinite() and outputs.isfinite().all():
            marked("local_loss", "", np.array(loss.item()))
        return loss
