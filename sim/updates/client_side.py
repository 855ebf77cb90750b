"""The clients' side of a round: delay, downlink, local algorithm, privacy."""

import contextlib
import functools
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from sim.arrays import Indices, Real, State, arrays_under
from sim.federation.clients import Federation
from sim.federation.delays import PastModels, delays_in, longest_delay
from sim.federation.participant import Client, LocalRound, moved_statistics, sgd_of_all
from sim.learning.engine import Engine
from sim.learning.models import Traits
from sim.learning.threads import map_in_threads
from sim.parts.saving import StateError, StateSaver
from sim.parts.stage import Stages
from sim.streams import stream
from sim.trail import marked
from sim.updates import slips
from sim.updates.in_a_step import Augmenting

_SKIPPABLE = ("delay", "downlink", "local_algorithm", "augmentation", "privacy")
_STATES, _PAST, _UPLOADS = "clients/state/", "clients/past/", "clients/uploads"


class ClientsWork(NamedTuple):
    """What a round's clients have made, in a row each."""

    updates: Real
    second_vectors: Real | None
    moved_statistics: Real


class ClientSide:
    def __init__(
        self, stages: Stages, federation: Federation, engine: Engine, model: Traits
    ) -> None:
        parts = stages.parts
        self._stages, self._config = stages, stages.config
        self._federation, self._engine = federation, engine
        self._fewest_examples = 1 + model.needs_pairs  # in a batch that is not skipped
        self._at_work = {key for key in _SKIPPABLE if not parts.traits(key).can_be_skipped}
        self._augment = Augmenting(stages["augmentation"], bool(model.tokens))
        self._past = PastModels(longest_delay(parts))
        self._uploads = np.zeros(self._config.clients, np.int64)
        self._kept = SimpleNamespace(state={})  # by client, of those that keep anything
        code = (stages[key].part.target for key in self._at_work if parts.is_own(key))
        self._saver = StateSaver(self._kept, code)
        # The user's code may have a state, or draw from a global generator.
        self._takes_turns = any(map(parts.is_own, slips.IN_LOCAL_TRAINING))
        self._is_checked = not self._takes_turns

    @property
    def epsilon(self) -> float | None:
        """That of the client that has sent most often, if the privacy keeps an account."""
        privacy = self._stages["privacy"]
        if not hasattr(privacy.part.target, "epsilon_after"):
            return None
        accountant: Any = privacy.body
        spent = accountant.epsilon_after(int(self._uploads.max()))
        if spent is not None and not (isinstance(spent, int | float | np.number) and spent >= 0):
            raise privacy.failure(f"must give epsilon_after as a number from 0, not {spent!r:.40}")
        return None if spent is None else float(spent)

    def run_round(
        self,
        numbers: Indices,
        round_number: int,
        rate: float,
        model: tuple[Real, Real],
        threads: int,
    ) -> ClientsWork:
        """`model` is the server's weights and running statistics."""
        weights, statistics = model
        augment = functools.partial(self._augment, round_number)
        shared = LocalRound(
            self._config,
            self._engine,
            round_number,
            rate,
            statistics,
            augment if "augmentation" in self._at_work else None,
        )
        delays = np.zeros(len(numbers), np.int64)
        if "delay" in self._at_work:
            delays = delays_in(self._stages["delay"], numbers, round_number)
        received = self._received(numbers, delays, round_number, weights)
        clients = self._clients(shared, numbers, received, delays)
        train = self._train if self._is_checked else self._train_and_check
        updates, second_vectors = train(clients, received, round_number, threads)
        if "privacy" in self._at_work:
            updates = self._protected(clients, updates, round_number)
        if exponent := self._config.staleness_exponent:
            updates = updates * ((1.0 + delays[:, None]) ** -exponent).astype(np.float32)
        for client in clients:
            if client.state:
                self._kept.state[client.index] = client.state
            else:
                self._kept.state.pop(client.index, None)
        return ClientsWork(updates, second_vectors, moved_statistics(clients))

    def state(self) -> State:
        saved = self._saver.save() if self._kept.state else {}
        state = {_STATES + name: array for name, array in saved.items()}
        if "delay" in self._at_work:
            state |= {f"{_PAST}{at}": weights for at, weights in self._past.by_round.items()}
        return state | ({_UPLOADS: self._uploads.copy()} if "privacy" in self._at_work else {})

    def restore(self, state: State) -> None:
        """Raises a StateError."""
        self._uploads = state.get(_UPLOADS, self._uploads).copy()
        self._past.by_round = {int(at): x.copy() for at, x in arrays_under(_PAST, state).items()}
        self._kept.state.clear()
        if saved := arrays_under(_STATES, state):
            try:
                self._saver.restore(saved)
            except StateError as error:
                raise StateError(f"a client {error}") from None

    def _received(
        self, numbers: Indices, delays: Indices, round_number: int, weights: Real
    ) -> list[Real]:
        """Clients that train from the same past model hear it in one call of the downlink."""
        self._past.add(round_number, weights)
        sent_in = np.maximum(round_number - delays, 1)
        received = [self._past.of_round(each) for each in sent_in.tolist()]
        downlink = self._stages["downlink"]
        for sent in np.unique(sent_in).tolist() if "downlink" in self._at_work else ():
            rows = np.flatnonzero(sent_in == sent)
            rng = stream(self._config.seed, "downlink", round_number, sent)
            given = downlink(
                received[rows[0]].copy(), numbers[rows], rng, round_number=lambda: round_number
            )
            shape = len(rows), len(weights)
            heard = downlink.real_array(given, shape, "a row of weights for each client")
            for row, each in zip(rows, heard, strict=True):
                received[row] = each.copy()  # the part may fill one array again and again
        return received

    def _clients(
        self, shared: LocalRound, numbers: Indices, received: list[Real], delays: Indices
    ) -> list[Client]:
        federation, clients = self._federation, []
        seeds = federation.dropout_seeds(numbers, shared.number)
        for row, index in enumerate(numbers.tolist()):
            drawn = federation.batches(index, shared.number)
            batches = [batch for batch in drawn if len(batch) >= self._fewest_examples]
            own = seeds[row], received[row], int(delays[row]), self._kept.state.get(index, {})
            clients.append(Client(shared, index, federation.examples[index], batches, *own))
        return clients

    def _train_and_check(
        self, clients: list[Client], received: list[Real], round_number: int, threads: int
    ) -> tuple[Real, Real | None]:
        stages, self._is_checked = self._stages, True
        is_private = "privacy" in self._at_work
        with slips.watching_shared_memory(stages) if is_private else contextlib.nullcontext():
            updates, second_vectors = self._train(clients, received, round_number, threads)
        if stages.parts.is_own("local_algorithm"):
            slips.check_update(stages, updates[0], received[0])
        if not self._augment.has_changed_any:
            words = (
                f"has changed none of round {round_number}'s batches. It is handed a NumPy array, "
                "which torchvision's transforms leave unchanged: give them "
                "torch.from_numpy(inputs)"
            )
            slips.warn_of(stages, "augmentation", words)
        return updates, second_vectors

    def _train(
        self, clients: list[Client], received: list[Real], round_number: int, threads: int
    ) -> tuple[Real, Real | None]:
        threads = 1 if self._takes_turns else threads
        if "local_algorithm" not in self._at_work:
            self._engine.threads = threads
            return marked("model", "local training", sgd_of_all(clients)), None

        def train(row: int) -> list[Real]:
            return self._vectors_of(clients[row], received[row], round_number)

        self._engine.threads, threads = 1, threads if self._engine.is_thread_safe else 1
        rows = map_in_threads(train, range(len(clients)), threads)
        updates, *second = (np.stack(vectors) for vectors in zip(*rows, strict=True))
        marked("local_algorithm", "its own code or the model's", [updates, *second])
        return updates, second[0] if second else None

    def _vectors_of(self, client: Client, weights: Real, round_number: int) -> list[Real]:
        algorithm = self._stages["local_algorithm"]
        given = algorithm.off_the_trail(weights.copy(), client, round_number=lambda: round_number)
        is_pair = isinstance(given, tuple | list) and len(given) == 2 and not np.isscalar(given[0])
        if is_pair != hasattr(type(algorithm.body), "receive"):
            raise algorithm.failure(
                "returns a second vector, so it must be a class with receive(self, estimate, share)"
                if is_pair
                else "has a method receive, so it must return the pair (update, second vector)"
            )
        vectors: Any = given if is_pair else [given]
        pairs = zip(vectors, ("the update", "a second vector"), strict=False)
        return [algorithm.real_array(x, weights.shape, words).copy() for x, words in pairs]

    def _protected(self, clients: list[Client], updates: Real, round_number: int) -> Real:
        privacy = self._stages["privacy"]

        def protect(client: Client, update: Real) -> Real:
            rng = stream(self._config.seed, "privacy", round_number, client.index)
            self._uploads[client.index] += 1
            given = privacy(
                update.copy(), rng, round_number=lambda: round_number, client=lambda: client
            )
            return privacy.real_array(given, update.shape, "the update").copy()

        return np.stack(list(map(protect, clients, updates)))
