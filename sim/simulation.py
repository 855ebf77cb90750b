"""The round loop: train, deliver, update, evaluate."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from sim.arrays import Indices, Real, State
from sim.data import load_dataset
from sim.data.dataset import Dataset
from sim.federation.clients import Federation
from sim.federation.merging import merge
from sim.learning.engine import choose_engine, make_engine
from sim.measures import Record, learning_metrics, link_metrics
from sim.parameters.config import Config
from sim.parts.state import restore_state, saved_state
from sim.planning.prepare import Setup, prepare
from sim.planning.resolve import build, model_of
from sim.radio.channel import Channel
from sim.radio.recovery.matrices import Matrices
from sim.radio.recovery.pursuit import mp_iht, omp, row_by_row
from sim.radio.theory import large_scale_fading
from sim.radio.transmitter import split, unsplit
from sim.radio.uplink import Recovery, Uplink
from sim.schemes.base import Scheme, System
from sim.schemes.contract import check_estimate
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
        engine: What trains the model: "fused", "torch", or "auto" for fused where it applies.
        threads: How many clients train at once. It changes no bit of the results.
        device: "cpu", "cuda" or "cuda:N".

    Raises:
        InputError: For bad input, from this call and so before the first round.
    """
    setup = prepare(config)
    dataset = load_dataset(config.dataset, data_dir)
    return Simulation(setup, dataset, engine=engine, threads=threads, device=device).records()


class Simulation:
    """A run that can be stopped after any round, saved, and continued to the same results."""

    def __init__(
        self,
        setup: Setup,
        dataset: Dataset,
        *,
        engine: str = "auto",
        threads: int = 1,
        device: str = "cpu",
    ) -> None:
        config = self._config = setup.config
        model = model_of(config)
        name = choose_engine(engine, model, device)
        self.engine = make_engine(name, model, dataset, threads=threads, device=device)
        self.weights = model.initial_weights(stream(config.seed, "initial weights"))
        self.round = -1
        self.diverged = False
        self._channel_uses = 0
        self._test_labels = dataset.test_labels
        self._federation = Federation(config, dataset)
        system = self._system = System(config, model.size, large_scale_fading(config))
        self._scheme: Scheme = build(config, "scheme", system)
        self._parts = {"scheme": self._scheme, "recovery": build(config, "recovery")}
        self._matrices = Matrices(
            config.matrices, config.seed, (system.measurements, system.length)
        )
        self._recovery = _recovery(config, self._parts["recovery"])
        self._merging = functools.partial(merge, config)
        self._libraries = ThreadpoolController()

    @property
    def done(self) -> bool:
        return self.diverged or self.round >= self._config.rounds

    @property
    def predicted_sinr(self) -> list[float] | None:
        sinr = self._scheme.predicted_sinr()
        return None if sinr is None else np.asarray(sinr, float).tolist()

    def records(self) -> Iterator[Record]:
        while not self.done:
            yield self.step()

    def step(self) -> Record:
        """The next round. Round 0 only evaluates."""
        self.round += 1
        # BLAS rounds differently on different numbers of threads. Overflow shows as divergence.
        with self._libraries.limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
            link = self._learn() if self.round else {}
            self.diverged = not np.isfinite(self.weights).all()
            due = self.round % self._config.eval_every == 0 or self.round == self._config.rounds
            learning = self._evaluate() if due and not self.diverged else {}
        return Record(self.round, channel_uses=self._channel_uses, **learning, **link)

    def state(self) -> State:
        """A copy of all that changes. Random streams have no state: they follow from the round."""
        counters = np.array([self.round, self._channel_uses, self.diverged], np.int64)
        return {"weights": self.weights.copy(), "counters": counters, **saved_state(self._parts)}

    def restore(self, state: State) -> None:
        self.weights = state["weights"].copy()
        self.round, self._channel_uses, diverged = state["counters"].tolist()
        self.diverged = bool(diverged)
        restore_state(self._parts, state)

    def _learn(self) -> dict[str, Any]:
        config, system = self._config, self._system
        clients = self._federation.participants(self.round)
        updates = self._train(clients)
        if not np.isfinite(updates).all():
            self.weights = np.full_like(self.weights, np.nan)
            return {}

        shares = self._federation.weights(clients)
        channel = Channel(config, system.fading, clients, self.round)
        uplink = Uplink(
            self.round, clients, shares, channel, self._matrices, self._recovery, self._merging
        )
        estimate = self._scheme.aggregate(split(updates), uplink)
        check_estimate(estimate, len(clients), system.length)
        self._channel_uses += channel.uses

        rate = config.global_lr / (1 + config.global_lr_decay * self.round)
        step = rate * unsplit(estimate.update, system.model_size)
        self.weights = self.weights + step.astype(np.float32)
        return link_metrics(estimate, clients, shares, config.clients)

    def _train(self, clients: Indices) -> Real:
        """What each client reports after its local steps: (K, d)."""
        federation = self._federation
        batches = np.stack([federation.batches(client, self.round) for client in clients])
        seeds = federation.dropout_seeds(clients, self.round)
        honest = self.engine.train(self.weights, batches, self._config.local_lr, seeds)
        return federation.reported(honest, clients)

    def _evaluate(self) -> dict[str, Any]:
        logits = self.engine.logits(self.weights)
        self.diverged = not np.isfinite(logits).all()
        return {} if self.diverged else learning_metrics(logits, self._test_labels)


def _recovery(config: Config, own: Any) -> Recovery:
    if config.recovery == "mp-iht":
        return functools.partial(mp_iht, iterations=config.iht_iterations)
    if config.recovery == "omp":
        return omp
    return functools.partial(row_by_row, own)
