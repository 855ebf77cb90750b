"""The round loop: select, train, deliver, update, evaluate."""

import math
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from sim.arrays import Real, State, arrays_under
from sim.data import load_dataset
from sim.data.dataset import Dataset
from sim.errors import InputWarning
from sim.federation.clients import distortions
from sim.federation.selection import checked_choice
from sim.measures import COUNTED, TYPES, Record, in_physical_units, measured, measured_so_far
from sim.observations import Exchange
from sim.own_code import OwnCode
from sim.own_metrics import OwnMetrics, collecting
from sim.parameters.config import Config
from sim.parts.stage import Stages
from sim.planning.checks import warn_about_training
from sim.planning.prepare import Setup, prepare
from sim.radio.air import Air, has_ideal_hardware
from sim.radio.environment import Environment, Moment
from sim.radio.transmitter import unsplit
from sim.schemes.carrier import OF_A_CARRIER, Carrier
from sim.streams import stream
from sim.trail import StageOutput, first_not_finite, following, marked
from sim.updates.source import source_of

_SECOND = "second vector/"  # in a checkpoint, before the state of its carrier's parts


def simulate(
    config: Config,
    data_dir: str | Path | None = None,
    *,
    engine: str = "auto",
    threads: int = 1,
    device: str = "cpu",
) -> Iterator[Record]:
    """Make one run in this process. Nothing is stored, and neither Ray nor MLflow is used.

    Args:
        config: The run's parameters.
        data_dir: Where data sets are kept. By default AIRSWEEP_DATA_DIR, or the user's cache.
        engine: What trains the model: "fused", "compiled", "channels-last", "torch", or "auto"
            for the first of those that applies.
        threads: How many clients train at once. It changes no bit of the results.
        device: "cpu", "cuda" or "cuda:N".

    Returns:
        An iterator with a `Record` for each round, from round 0, which is the untrained model. It
        ends early if the model stops being finite.

    Raises:
        InputError: For bad input, from this call and so before the first round.
    """
    setup = prepare(config)
    warn_about_training(setup)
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
        self._totals: dict[str, Any] = {name: 0 if TYPES[name] is int else 0.0 for name in COUNTED}
        self._distortions = distortions(config)
        stages = self._stages = Stages(setup.parts)
        self.own_code = OwnCode(stages)
        with collecting(self.own_metrics), following(self.trail), self.own_code.building():
            self.source = source_of(config).start(stages, dataset, engine, device)
            self.source.threads = threads
            self.own_code.changed_in_the_model = self.source.changed_attributes
            self._libraries = ThreadpoolController()  # after the engine has loaded its own
            with self._one_thread():
                self._environment = Environment(stages)
                self._carrier = Carrier(stages, self._environment, setup.size)
                self._second = self._second_carrier() if setup.vectors_sent > 1 else None
            stages.build_the_rest()

    def _second_carrier(self) -> Carrier:
        """With residuals and random streams of its own."""
        seed = int(stream(self._config.seed, "second vector").integers(2**63))
        carrier = Carrier(Stages(self._stages.parts), self._environment, self.source.size, seed)
        carrier.stages.build_the_rest(OF_A_CARRIER)
        return carrier

    @property
    def done(self) -> bool:
        return self.diverged or self.round >= self._config.rounds

    @property
    def predicted_sinr(self) -> list[float] | None:
        usual = self._stages.parts.traits("channel").closed_form and not self._selects_by_channel
        holds = usual or "channel" in (self._carrier.scheme.uses or ())
        holds &= has_ideal_hardware(self._stages.parts) and not self._environment.changes_by_round
        everyone = self.source.examples[: self._config.clients].all()
        with OwnCode(self._stages).generators_in_use():  # the run's own must not move
            sinr = self._carrier.scheme.predicted_sinr() if holds and everyone else None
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
            values |= measured_so_far(self.source)
        self.cause_of_divergence = self._first_not_finite() if self.diverged else None
        for name in COUNTED:
            self._totals[name] += values.get(name) or 0
            values[name] = None if math.isnan(self._totals[name]) else self._totals[name]
        values |= in_physical_units(values, vars(self._config))
        return Record(self.round, **values, metrics=self.own_metrics.end_round())

    def state(self) -> State:
        """A copy of all that changes. Our random streams have none: they follow from the round."""
        totals, statistics = dict(self._totals), self.source.statistics
        cause = self.cause_of_divergence
        counters = [self.round, totals.pop("channel_uses"), self.diverged]
        second = self._second.stages.saved_state(OF_A_CARRIER) if self._second else {}
        return {
            "weights": self.source.weights.copy(),
            **({"statistics": statistics.copy()} if statistics.size else {}),
            **self.own_metrics.state(),
            "counters": np.array(counters, np.int64),
            **{name: np.array(total) for name, total in totals.items()},
            **({"cause": np.array(cause)} if cause else {}),
            **self._stages.saved_state(),
            **{_SECOND + name: array for name, array in second.items()},
            **self.source.state(),
            **self.own_code.state(),
        }

    def restore(self, state: State) -> None:
        """Raises a StateError."""
        self.restore_all_but_parts(state)
        self._stages.restore_state(state)
        if self._second:
            self._second.stages.restore_state(arrays_under(_SECOND, state), OF_A_CARRIER)
        self.source.restore(state)
        self.own_code.restore(state)

    def restore_all_but_parts(self, state: State) -> None:
        self.source.weights = state["weights"].copy()
        self.source.statistics = state.get("statistics", self.source.statistics).copy()
        # A total that is newer than the checkpoint stays unknown.
        self._totals = {name: state[name].item() if name in state else math.nan for name in COUNTED}
        self.round, self._totals["channel_uses"], diverged = state["counters"].tolist()
        self.diverged = bool(diverged)
        self.cause_of_divergence = str(state["cause"]) if "cause" in state else None
        self.own_metrics.restore(state)

    def _learn(self) -> dict[str, Any]:
        self._environment.begin_round(self.round)
        source, air = self.source, self._select()
        if not len(clients := air.clients):
            return {}
        self.honest_updates = marked("model", "local training", source.updates(clients, self.round))
        updates = marked("attack", "", self.honest_updates * self._distortions[clients, None])
        second = source.second_vectors
        if not all(np.isfinite(each).all() for each in (updates, second) if each is not None):
            source.weights, self.diverged = np.full_like(source.weights, np.nan), True
            return {}

        estimate = self._carrier.carry(updates, air)
        self.diverged = not np.isfinite(estimate.update).all()
        source.learn(unsplit(estimate.update, source.size), self.round)
        if self._second and second is not None:  # in the coherence intervals that follow
            mean = unsplit(self._second.carry(second, air).update, source.size)
            self.diverged |= not np.isfinite(mean).all()
            source.receive(mean, clients)
        self._environment.end_round(self.round)
        exchange = Exchange(estimate, air, self._stages)
        return measured(exchange, self._config.task, evaluated=False)

    def _evaluate(self) -> dict[str, Any]:
        evaluation = self.source.evaluate(self.round)
        if evaluation is None:
            return {}
        outputs = marked("model", "evaluation", evaluation.test.outputs)
        self.diverged = not np.isfinite(outputs).all()
        return {} if self.diverged else measured(evaluation, self._config.task, evaluated=True)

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
        config, environment, selection = self._config, self._environment, self._stages["selection"]
        seen = environment.draw(Moment(self.round, 1)) if self._selects_by_channel else None
        chosen = selection(
            config.clients,
            config.clients_per_round,
            rng=lambda: stream(config.seed, "participants", self.round),
            round_number=lambda: self.round,
            fading=environment.site.fading.copy,
            channels=lambda: seen * np.sqrt(environment.site.fading),
        )
        clients = checked_choice(selection, chosen)
        clients = clients[self.source.examples[clients] > 0]
        return Air(environment, clients, self.source.shares(clients), self.round, seen)

    def _one_thread(self) -> AbstractContextManager[object]:
        """BLAS rounds differently on different numbers of threads."""
        return self._libraries.limit(limits=1, user_api="blas")
