"""Updates from which nothing is learnt, for a study of the link alone."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sim.arrays import Indices, Real
from sim.data.recordings import Recording, describe_updates, read_updates
from sim.errors import Conflict, blaming_keys
from sim.facts import RunFacts
from sim.parameters.config import Config
from sim.parts.chosen import Parts
from sim.parts.stage import Stages
from sim.streams import stream
from sim.updates.source import UpdateSource


class Gaussian(UpdateSource):
    """Independent N(0, 1) updates from clients of equal weight."""

    @classmethod
    def size_of(cls, parts: Parts) -> int:
        return parts.config.update_size

    def updates(self, clients: Indices, round_number: int) -> Real:
        streams = (stream(self.config.seed, "updates", round_number, each) for each in clients)
        return np.stack([rng.standard_normal(self.size, np.float32) for rng in streams])


class Replay(UpdateSource):
    """A file's rounds in order, and from its first again after its last."""

    def __init__(self, stages: Stages) -> None:
        super().__init__(stages)
        self._rounds, self.examples = read_updates(Path(self.config.updates).expanduser())

    @classmethod
    def size_of(cls, parts: Parts) -> int:
        with blaming_keys("updates"):
            return cls.recording(parts.config).shape[2]

    @classmethod
    def conflicts(cls, run: RunFacts) -> Iterator[Conflict]:
        config = run.config
        if config.clients > (held := cls.recording(config).shape[1]):
            yield Conflict(
                ("updates", "clients"),
                f"clients = {config.clients}: {config.updates} has the updates of only {held}. "
                "Lower clients to that number",
            )

    @classmethod
    def recording(cls, config: Config) -> Recording:
        return describe_updates(Path(config.updates).expanduser().absolute())

    def updates(self, clients: Indices, round_number: int) -> Real:
        return self._rounds[(round_number - 1) % len(self._rounds), clients]
