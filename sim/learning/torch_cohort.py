"""Small clients that train together, as one batch of models. One alone would leave a GPU idle."""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import nn

from sim.arrays import Indices, Real
from sim.learning.losses import summed_loss
from sim.learning.probing import has_gradient_hooks
from sim.learning.sgd import Sgd
from sim.learning.weights import trainable, values_of

Examples = Callable[[Indices], tuple[torch.Tensor, torch.Tensor]]  # inputs and labels


def forward_together(
    module: nn.Module, models: dict[str, torch.Tensor], inputs: torch.Tensor
) -> torch.Tensor:
    """Each parameter in `models`, the inputs and the logits all have a first axis of clients."""
    apply = torch.vmap(lambda own, x: torch.func.functional_call(module, own, (x,)))
    logits: torch.Tensor = apply(models, inputs)
    return logits


class Cohort:
    """For a module that has no running statistics and draws no random numbers."""

    def __init__(self, module: nn.Module, examples: Examples, sgd: Sgd) -> None:
        self._module, self._examples, self._sgd = module.train(), examples, sgd
        self._parameters = trainable(module)

    def is_possible(self) -> bool:
        """Whether `vmap` has a rule for all that the module does. It warns where it would loop."""
        try:
            with warnings.catch_warnings(action="error"):
                self.train(values_of(self._module), [[np.zeros(2, np.int64)]] * 2, 0.0)
        except Exception:
            return False
        return not has_gradient_hooks(self._module)

    def train(self, weights: Real, batches: Sequence[Sequence[Indices]], rate: float) -> Real:
        """Each client's update. In a step, those whose batches have one size go together."""
        parameters = self._parameters
        vector = torch.tensor(weights, device=next(iter(parameters.values())).device)
        parts = vector.split([each.numel() for each in parameters.values()])
        starts = {n: x.view(parameters[n].shape) for n, x in zip(parameters, parts, strict=True)}
        models = {name: x.expand(len(batches), *x.shape).clone() for name, x in starts.items()}
        velocities = {name: torch.zeros_like(x) for name, x in models.items() if self._sgd.momentum}
        for step in itertools.zip_longest(*batches, fillvalue=np.empty(0, np.int64)):
            by_size = defaultdict(list)
            for client, batch in enumerate(step):
                by_size[len(batch)].append(client)
            for clients in (each for size, each in by_size.items() if size):
                local = {name: each[clients] for name, each in models.items()}
                for name, slope in self._gradients(local, np.stack([step[k] for k in clients])):
                    before = velocities[name][clients] if velocities else None
                    after = self._sgd.descend(local[name], rate * slope, rate, starts[name], before)
                    models[name][clients] = local[name]
                    if velocities:
                        velocities[name][clients] = after
        rows = torch.cat([each.reshape(len(batches), -1) for each in models.values()], dim=1)
        return (rows - vector).cpu().numpy()

    def _gradients(
        self, models: dict[str, torch.Tensor], batches: Indices
    ) -> list[tuple[str, torch.Tensor]]:
        """Of each model's mean loss on its row of `batches`. An unused parameter has none."""
        inputs, labels = self._examples(batches.ravel())
        leaves = {name: each.detach().requires_grad_() for name, each in models.items()}
        with torch.enable_grad():
            inputs = inputs.contiguous().unflatten(0, batches.shape)
            logits = forward_together(self._module, leaves, inputs).flatten(0, 1)
            loss = summed_loss(logits, labels) / batches.shape[1]
        slopes = torch.autograd.grad(loss, list(leaves.values()), allow_unused=True)
        return [(name, x) for name, x in zip(leaves, slopes, strict=True) if x is not None]
