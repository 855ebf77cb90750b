"""Signs of the usual slips in a user's code for the clients, which would fail nothing.

They are looked for in the first round that a process makes, and `plan`'s trial is such a round.
"""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from sim.arrays import Real
from sim.errors import SlipWarning
from sim.parts.memory import digest
from sim.parts.stage import Stages

IN_LOCAL_TRAINING = ("local_algorithm", "local_loss", "augmentation")


def warn_of(stages: Stages, key: str, words: str) -> None:
    warnings.warn(f"{stages.parts.words_for(key)} {words}", SlipWarning, stacklevel=2)


def check_update(stages: Stages, update: Real, received: Real) -> None:
    if np.linalg.norm(update - received) < np.linalg.norm(received) / 2:
        words = "seems to return the new weights. It must return their change: moved - weights"
        warn_of(stages, "local_algorithm", words)


@contextlib.contextmanager
def watching_shared_memory(stages: Stages) -> Iterator[None]:
    """Under privacy: what a part keeps from one client may reach the next one's upload."""

    def memory(key: str) -> Any:
        outside = {k: x for k, x in stages.memory().items() if k.startswith(f"{key}/")}
        return outside, digest(getattr(stages[key].body, "state", None))

    before = {key: memory(key) for key in IN_LOCAL_TRAINING if stages.parts.is_own(key)}
    yield
    for key in (key for key in before if memory(key) != before[key]):
        words = (
            "changes what all clients share. If that depends on a client's examples, they reach "
            "the server without that client's noise, and ε is false: keep it in client.state"
        )
        warn_of(stages, key, words)


@contextlib.contextmanager
def watching_broadcasts(stages: Stages, examples: int) -> Iterator[None]:
    """For a loss that sets (batch,) against (batch, 1), and so each output against every target."""
    import torch
    from torch.overrides import TorchFunctionMode

    found = []

    class Broadcasts(TorchFunctionMode):
        def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            pair = [each for each in args[:2] if torch.is_tensor(each) and each.is_floating_point()]
            if {each.shape for each in pair} == {(examples,), (examples, 1)}:
                found.append(pair[0].requires_grad != pair[1].requires_grad)
            return func(*args, **kwargs or {})

    with Broadcasts():
        yield
    if any(found) and examples > 1:
        words = (
            "sets a tensor of the shape (batch,) against one of (batch, 1), which pairs each "
            "output with every target. Both are handed as (batch, 1): squeeze both, or neither"
        )
        warn_of(stages, "local_loss", words)
