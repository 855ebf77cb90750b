"""The round loop: select, train, deliver, update, evaluate."""

import math
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from sim.arrays import Real, State
from sim.data import load_dataset
from sim.data.dataset import Dataset
from sim.errors import InputWarning
from sim.federation.clients import distortions
from sim.federation.selection import checked_choice
from sim.measures import TOTALS, TYPES, Record, measured
from sim.observations import Exchange
from sim.own_code import OwnCode
from sim.own_metrics import OwnMetrics, collecting
from sim.parameters.config import Config
from sim.parts.stage import Stages
from sim.planning.checks import warn_about_the_model
from sim.planning.prepare import Setup, prepare
from sim.radio.air import Air, draw_fading
from sim.radio.placement import drop
from sim.radio.station import Station
from sim.radio.transmitter import split, unsplit
from sim.radio.uplink import Uplink
from sim.schemes.base import Scheme, System
from sim.schemes.contract import check_estimate
from sim.streams import stream
from sim.trail import StageOutput, first_not_finite, following, from_step, marked
from sim.updates.source import source_of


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
    warn_about_the_model(setup)
    dataset = load_dataset(setup.dataset, data_dir) if setup.dataset else None
    simulation = Simulation(setup, dataset, engine=engine, threads=threads, device=device)
    return _with_cause_of_divergence(simulation) if setup.has_own_code else simulation.records()


def _with_cause_of_divergence(simulation: "Simulation") -> Iterator[Record]:
    for record in simulation.records():
        if simulation.diverged:
            message = f"the run diverged in round {record.round}: {simulation.cause_of_divergence}"
            warnings.warn(message, InputWarning, stacklevel=2)
        yield record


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
        self.honest_updates: Real = np.empty((0, 0))  # the last round's
        self.round = -1
        self.diverged = False
        self.cause_of_divergence: str | None = None
        self.trail: list[StageOutput] = []  # of the last round, or of the building
        self.own_metrics = OwnMetrics()
        self._totals: dict[str, Any] = {name: 0 if TYPES[name] is int else 0.0 for name in TOTALS}
        self._distortions = distortions(config)
        stages = self._stages = Stages(setup.parts)
        self.own_code = OwnCode(stages)
        with collecting(self.own_metrics), following(self.trail), self.own_code.building():
            self.source = source_of(config).start(stages, dataset, engine, device)
            self.source.threads = threads
            self.own_code.changed_in_the_model = self.source.changed_attributes
            self._libraries = ThreadpoolController()  # after the engine has loaded its own
            with self._one_thread():
                channel = stages.make("channel", drop(stages["placement"]))
                system = self._system = System(stages.config, setup.size, channel.site.fading)
                self._station = Station(stages, channel, (system.measurements, system.length))
                self._scheme: Scheme = stages.make("scheme", system)
            stages.build_the_rest()

    @property
    def done(self) -> bool:
        return self.diverged or self.round >= self._config.rounds

    @property
    def predicted_sinr(self) -> list[float] | None:
        usual = self._stages.parts.traits("channel").closed_form and not self._selects_by_channel
        holds = usual or "channel" in (self._scheme.uses or ())
        everyone = self.source.examples[: self._config.clients].all()
        with OwnCode(self._stages).generators_in_use():  # the run's own must not move
            sinr = self._scheme.predicted_sinr() if holds and everyone else None
        return None if sinr is None else np.asarray(sinr, float).tolist()

    @property
    def _selects_by_channel(self) -> bool:
        return "channels" in self._stages["selection"].part.asks

    def records(self) -> Iterator[Record]:
        while not self.done:
            yield self.step()

    def step(self) -> Record:
        """The next round. Round 0 only evaluates."""
        self.round += 1
        self.trail.clear()
        with (
            self._one_thread(),
            self.own_code.running(),
            collecting(self.own_metrics),
            following(self.trail),
        ):
            values = self._learn() if self.round else {}
            self.diverged |= not np.isfinite(self.source.weights).all()
            due = self.round % self._config.eval_every == 0 or self.round == self._config.rounds
            values |= self._evaluate() if due and not self.diverged else {}
        self.cause_of_divergence = self._first_not_finite() if self.diverged else None
        for name in TOTALS:
            self._totals[name] += values.get(name) or 0
            values[name] = None if math.isnan(self._totals[name]) else self._totals[name]
        return Record(self.round, **values, metrics=self.own_metrics.end_round())

    def state(self) -> State:
        """A copy of all that changes. Our random streams have none: they follow from the round."""
        totals, statistics = dict(self._totals), self.source.statistics
        cause = self.cause_of_divergence
        counters = [self.round, totals.pop("channel_uses"), self.diverged]
        return {
            "weights": self.source.weights.copy(),
            **({"statistics": statistics.copy()} if statistics.size else {}),
            **self.own_metrics.state(),
            "counters": np.array(counters, np.int64),
            **{name: np.array(total) for name, total in totals.items()},
            **({"cause": np.array(cause)} if cause else {}),
            **self._stages.saved_state(),
            **self.own_code.state(),
        }

    def restore(self, state: State) -> None:
        """Raises a StateError."""
        self.restore_all_but_parts(state)
        self._stages.restore_state(state)
        self.own_code.restore(state)

    def restore_all_but_parts(self, state: State) -> None:
        self.source.weights = state["weights"].copy()
        self.source.statistics = state.get("statistics", self.source.statistics).copy()
        # A total that is newer than the checkpoint stays unknown.
        self._totals = {name: state[name].item() if name in state else math.nan for name in TOTALS}
        self.round, self._totals["channel_uses"], diverged = state["counters"].tolist()
        self.diverged = bool(diverged)
        self.cause_of_divergence = str(state["cause"]) if "cause" in state else None
        self.own_metrics.restore(state)

    def _learn(self) -> dict[str, Any]:
        source, air = self.source, self._select()
        if not len(clients := air.clients):
            return {}
        self.honest_updates = marked("model", "local training", source.updates(clients, self.round))
        updates = marked("attack", "", self.honest_updates * self._distortions[clients, None])
        if not np.isfinite(updates).all():
            source.weights, self.diverged = np.full_like(source.weights, np.nan), True
            return {}

        shares = source.shares(clients)
        estimate = self._scheme.aggregate(split(updates), Uplink(self._station, air, shares))
        check_estimate(estimate, len(clients), self._system.length)
        self.own_metrics.add_from_estimate(estimate.metrics)

        self.diverged = not np.isfinite(from_step("aggregate", estimate.update)).all()
        source.learn(unsplit(estimate.update, source.size), self.round)
        return measured(Exchange(estimate, air, shares, self._stages), evaluated=False)

    def _evaluate(self) -> dict[str, Any]:
        evaluation = self.source.evaluate()
        if evaluation is None:
            return {}
        self.diverged = not np.isfinite(marked("model", "evaluation", evaluation.test.logits)).all()
        return {} if self.diverged else measured(evaluation, evaluated=True)

    def _first_not_finite(self) -> str:
        if not (mark := first_not_finite(self.trail)):
            return "the model's weights overflowed in the server's step"
        part = self._stages.parts.words_for(mark.kind)
        if mark.kind == "model" and not self.source.trains:
            part, mark = self._stages.parts.words_for("updates"), mark._replace(step="")
        place = f"{part}, in {mark.step}" if mark.step else part
        return f"the first number that is not finite came from {place}"

    def _select(self) -> Air:
        """This round's clients and their channel. One that has no examples sits out."""
        config, channel, selection = self._config, self._station.channel, self._stages["selection"]
        selection_draw = draw_fading(channel, self.round, 1) if self._selects_by_channel else None
        chosen = selection(
            config.clients,
            config.clients_per_round,
            rng=lambda: stream(config.seed, "participants", self.round),
            round_number=lambda: self.round,
            fading=channel.site.fading.copy,
            channels=lambda: selection_draw * np.sqrt(channel.site.fading),
        )
        clients = checked_choice(selection, chosen)
        return Air(channel, clients[self.source.examples[clients] > 0], self.round, selection_draw)

    def _one_thread(self) -> AbstractContextManager[object]:
        """BLAS rounds differently on different numbers of threads."""
        return self._libraries.limit(limits=1, user_api="blas")
