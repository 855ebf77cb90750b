"""The round loop: select, train, deliver, update, evaluate."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from sim.arrays import Real, State
from sim.data import load_dataset
from sim.data.dataset import Dataset
from sim.federation.clients import distortions
from sim.federation.selection import checked_choice
from sim.measures import Record, link_metrics, own_metrics
from sim.parameters.config import Config
from sim.parts.state import restore_state, saved_state
from sim.planning.prepare import Setup, prepare
from sim.planning.resolve import build, build_channel, stage, station_of, system_of
from sim.radio.air import Air, draw_fading
from sim.radio.transmitter import split, unsplit
from sim.radio.uplink import Uplink
from sim.schemes.base import Scheme
from sim.schemes.contract import check_estimate
from sim.sources import source_of
from sim.streams import stream


def simulate(
    config: Config,
    data_dir: str | Path | None = None,
    *,
    engine: str = "auto",
    threads: int = 1,
    device: str = "cpu",
) -> Iterator[Record]:
    """One record for each round from 0. It ends early if the model stops being finite.

    Args:
        config: The run's parameters.
        data_dir: Where data sets are kept. By default AIRSWEEP_DATA_DIR, or the user's cache.
        engine: What trains the model: "fused", "compiled", "torch", or "auto" for the first of
            those that applies.
        threads: How many clients train at once. It changes no bit of the results.
        device: "cpu", "cuda" or "cuda:N".

    Raises:
        InputError: For bad input, from this call and so before the first round.
    """
    setup = prepare(config)
    dataset = load_dataset(setup.dataset, data_dir) if setup.dataset else None
    return Simulation(setup, dataset, engine=engine, threads=threads, device=device).records()


class Simulation:
    """A run that can be stopped after any round, saved, and continued to the same results."""

    def __init__(
        self,
        setup: Setup,
        dataset: Dataset | None,
        *,
        engine: str = "auto",
        threads: int = 1,
        device: str = "cpu",
    ) -> None:
        config = self._config = setup.config
        self.source = source_of(config, dataset, engine, device)
        self.source.threads = threads
        self.honest_updates: Real = np.empty((0, 0))  # the last round's
        self.round = -1
        self.diverged = False
        self._channel_uses = 0
        self._energy = 0.0
        self._metric_names: set[str] = set()
        self._distortions = distortions(config)
        self._libraries = ThreadpoolController()
        with self._one_thread():
            system = self._system = system_of(config, channel := build_channel(config))
            self._station = station_of(system, channel)
            self._scheme: Scheme = build(config, "scheme", system)
        self._selection = stage(config, "selection")
        self._parts = {
            **self._station.parts,
            **self.source.parts,
            "scheme": self._scheme,
            "selection": self._selection.body,
        }

    @property
    def done(self) -> bool:
        return self.diverged or self.round >= self._config.rounds

    @property
    def predicted_sinr(self) -> list[float] | None:
        usual = self._config.channel == "rayleigh" and "channels" not in self._selection.part.asks
        holds = usual or "channel" in (self._scheme.uses or ())
        everyone = self.source.examples[: self._config.clients].all()
        sinr = self._scheme.predicted_sinr() if holds and everyone else None
        return None if sinr is None else np.asarray(sinr, float).tolist()

    def records(self) -> Iterator[Record]:
        while not self.done:
            yield self.step()

    def step(self) -> Record:
        """The next round. Round 0 only evaluates."""
        self.round += 1
        with self._one_thread(), np.errstate(all="ignore"):  # overflow shows as divergence
            link = self._learn() if self.round else {}
            self.diverged |= not np.isfinite(self.source.weights).all()
            due = self.round % self._config.eval_every == 0 or self.round == self._config.rounds
            learning = self.source.evaluate() if due and not self.diverged else {}
            self.diverged |= learning is None
        energy = None if math.isnan(self._energy) else self._energy
        measured = (learning or {}) | link
        return Record(self.round, channel_uses=self._channel_uses, energy=energy, **measured)

    def state(self) -> State:
        """A copy of all that changes. Random streams have no state: they follow from the round."""
        names = np.array(sorted(self._metric_names))
        rare: State = {"statistics": self.source.statistics.copy(), "metric_names": names}
        return {
            "weights": self.source.weights.copy(),
            **({name: array for name, array in rare.items() if array.size}),
            "counters": np.array([self.round, self._channel_uses, self.diverged], np.int64),
            "energy": np.array(self._energy),
            **saved_state(self._parts),
        }

    def restore(self, state: State) -> None:
        self.source.weights = state["weights"].copy()
        self.source.statistics = state.get("statistics", self.source.statistics).copy()
        self.round, self._channel_uses, diverged = state["counters"].tolist()
        self.diverged = bool(diverged)
        self._energy = float(state.get("energy", math.nan))  # format 1 did not count it
        self._metric_names = set(map(str, state.get("metric_names", ())))
        restore_state(self._parts, state)

    def _learn(self) -> dict[str, Any]:
        source, air = self.source, self._select()
        if not len(clients := air.clients):
            return {}
        self.honest_updates = source.updates(clients, self.round)
        updates = self.honest_updates * self._distortions[clients, None]
        if not np.isfinite(updates).all():
            source.weights, self.diverged = np.full_like(source.weights, np.nan), True
            return {}

        shares = source.shares(clients)
        estimate = self._scheme.aggregate(split(updates), Uplink(self._station, air, shares))
        check_estimate(estimate, len(clients), self._system.length)
        self._channel_uses += air.uses
        self._energy += air.energy

        self.diverged = not np.isfinite(estimate.update).all()
        source.learn(unsplit(estimate.update, source.size), self.round)
        own = own_metrics(estimate, self._metric_names)
        return link_metrics(estimate, clients, shares, self._config.clients) | {"metrics": own}

    def _select(self) -> Air:
        """This round's clients and their channel. One that has no examples sits out."""
        config, channel = self._config, self._station.channel
        looks = "channels" in self._selection.part.asks
        selection_draw = draw_fading(channel, self.round, 1) if looks else None
        chosen = self._selection(
            config.clients,
            config.clients_per_round,
            rng=lambda: stream(config.seed, "participants", self.round),
            round_number=lambda: self.round,
            fading=channel.site.fading.copy,
            channels=lambda: selection_draw * np.sqrt(channel.site.fading),
        )
        clients = checked_choice(self._selection, chosen)
        return Air(channel, clients[self.source.examples[clients] > 0], self.round, selection_draw)

    def _one_thread(self) -> AbstractContextManager[object]:
        """BLAS rounds differently on different numbers of threads."""
        return self._libraries.limit(limits=1, user_api="blas")
