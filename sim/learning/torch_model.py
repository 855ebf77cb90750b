"""A model that is given as a PyTorch module."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from sim.global_generators import GlobalGenerators
from sim.learning import outputs
from sim.learning.models import CLASSIFYING, Objective
from sim.learning.module_checks import check_module
from sim.learning.probing import made_up, perturb_weights
from sim.learning.weights import trainable, values_of

_TRIAL_BATCH = 3
_FORWARD_TRIALS = 40  # stochastic depth may skip a layer only now and then


class TorchModel:
    """A module with its own initialisation.

    `build` takes no arguments and returns a new module each time. Frozen parameters and constant
    buffers are no part of the weights, and are the same in every run.
    """

    def __init__(
        self,
        build: Callable[[], nn.Module],
        input_shape: Sequence[int],
        classes: int,
        trusted: bool = False,
        objective: Objective = CLASSIFYING,
    ) -> None:
        self._build, self.input_shape, self._classes = build, tuple(input_shape), classes
        self.trusted, self.objective = trusted, objective
        with (building := GlobalGenerators(0)).in_use():
            module = build()
            self.shares_weights = not trusted and _share_weights(module, build())
        if self.shares_weights:  # then the user's own object must stay as it is
            self._build, module = lambda: copy.deepcopy(build()), copy.deepcopy(module)
        with (running := GlobalGenerators(0)).in_use():
            found = check_module(module, self.input_shape, classes, objective.real_targets)
        self.traits, self._keys = found
        self._draws_outside_torch = [
            bool(x.moved().keys() - {"torch"}) for x in (building, running)
        ]
        self.size = sum(parameter.numel() for parameter in trainable(module).values())

    def initial_weights(self, rng: np.random.Generator) -> NDArray[np.float32]:
        """Run the module's own initialisation, seeded from `rng`."""
        return values_of(self.as_written(int(rng.integers(2**63))), self.traits.statistics)

    def module(self) -> nn.Module:
        module = self.as_written()
        outputs.return_logits(module, self._keys)
        return module

    def as_written(self, seed: int = 0) -> nn.Module:
        with GlobalGenerators(seed).in_use():
            return self._build()

    @functools.cached_property
    def notes(self) -> tuple[str, ...]:
        return () if self.trusted else tuple(self._notes())

    @functools.cached_property
    def follows_numpy_or_python(self) -> bool:
        """A model that seeds them itself does not, nor one that draws and ignores the result."""
        in_building, in_running = self._draws_outside_torch
        if in_building and not _equal(*(self._sample(self._built(seed)) for seed in (0, 1))):
            return True
        if not in_running:
            return False
        module = self._built(0)
        first = self._outputs(module, 0)
        return any(not _equal(first, self._outputs(module, x)) for x in range(1, _FORWARD_TRIALS))

    @functools.cached_property
    def remembers_inputs(self) -> bool:
        def after(factor: int) -> list[NDArray[np.float32]]:
            module = self._built(0)
            with GlobalGenerators(1).in_use():
                module.train()(factor * self._inputs())
            return self._outputs(module, 0)

        return not (self.trusted or _equal(after(0), after(1))) and _equal(after(1), after(1))

    def _notes(self) -> Iterator[str]:
        yield from outputs.notes_on_outputs(self._keys[True], self.traits.spare, self._classes)
        module = self._built(0)
        if not _equal(self._sample(module), self._sample(self._built(0))):
            yield (
                "differs between two copies that are made with one seed, so its results depend on "
                "threads and on resuming. Draw from torch, np.random or random, which are seeded "
                "for you, or seed your own generator as the module is made"
            )
        if self.objective.real_targets:  # which may well be shares
            return
        with GlobalGenerators(0).in_use():
            yield from outputs.notes_on_probabilities(module, self._inputs())

    def _built(self, seed: int) -> nn.Module:
        """With perturbed weights. `seed` is that of NumPy's and Python's generators alone."""
        with GlobalGenerators(seed).in_use():
            torch.default_generator.manual_seed(0)
            perturb_weights(module := self._build())
        outputs.return_logits(module, self._keys)
        return module

    def _sample(self, module: nn.Module) -> list[NDArray[np.float32]]:
        return [values_of(module), *self._outputs(module, 0)]

    def _outputs(self, module: nn.Module, seed: int) -> list[NDArray[np.float32]]:
        """In training and in evaluation. `seed` is as for `_built`."""
        with GlobalGenerators(seed).in_use():
            torch.default_generator.manual_seed(0)
            found = [module.train(mode)(self._inputs()) for mode in (True, False)]
        return [each.detach().float().numpy() for each in found]

    def _inputs(self) -> torch.Tensor:
        return made_up((_TRIAL_BATCH, *self.input_shape), self.traits.tokens)


def _share_weights(first: object, second: object) -> bool:
    """As when the function returns, or builds on, a module that was made outside it."""
    if not (isinstance(first, nn.Module) and isinstance(second, nn.Module)):
        return False
    return not set(trainable(first).values()).isdisjoint(trainable(second).values())


def _equal(first: list[NDArray[np.float32]], second: list[NDArray[np.float32]]) -> bool:
    pairs = zip(first, second, strict=True)
    return all(a.shape == b.shape and np.allclose(a, b, 1e-4, 1e-6, True) for a, b in pairs)
