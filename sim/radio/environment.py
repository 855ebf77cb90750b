"""A run's clients and their channel, as they stand in the current round."""

import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from sim.arrays import Complex
from sim.errors import SlipWarning
from sim.parts.chosen import Parts
from sim.parts.in_memory import returned_array
from sim.parts.memory import digest
from sim.parts.stage import Stage, Stages
from sim.radio.channels.base import (
    Channel,
    Site,
    call_method,
    checked_draw,
    extras_of,
    set_round,
)
from sim.radio.channels.watch import ChannelWatch
from sim.streams import stream

Value = TypeVar("Value")
_MOST_DB = 300  # float32 signals hold no more


class Moment(NamedTuple):
    """One coherence interval. A `trial` has random numbers that no round meets."""

    round: int
    interval: int
    trial: int | None = None

    @property
    def position(self) -> tuple[int, int]:
        """In the random streams."""
        return self.round if self.trial is None else -self.trial, self.interval


class Environment:
    """It follows from the seed and the round alone, so all schemes meet the same."""

    def __init__(self, stages: Stages, site: Site | None = None) -> None:
        """`site` is that of round 0, if the placement has been asked already."""
        self.stages, self.config = stages, stages.config
        part = stages["channel"].part
        self._moves = clients_move(stages.parts)
        asked = (*part.asks, *extras_of(part.target, "covariance"))
        self.changes_by_round = self._moves or "round_number" in asked
        if self.changes_by_round:
            stages.made_in_each_round.add("channel")
        self._watch = ChannelWatch(part.label) if part.is_own else None
        self._kept: dict[str, tuple[Hashable, Any]] = {}
        self._placed = site or drop(stages["placement"], 0)
        self.channel = self._checked(stages.make("channel", self._placed, round_number=lambda: 0))

    @property
    def site(self) -> Site:
        """With the β that the channel has set, if it sets any."""
        return self.channel.site

    def begin_round(self, number: int) -> None:
        if not self.changes_by_round:
            return
        if self._moves:
            self._move(number)
        made = self.stages.make_anew("channel", self._placed, round_number=lambda: number)
        self.channel = self._checked(made)
        set_round(self.channel, number)
        self._kept.clear()
        if self._watch:
            self._watch.note_attributes(self.channel)

    def _move(self, number: int) -> None:
        placement, rng = self.stages["placement"], stream(self.config.seed, "placement")
        unused = digest(rng)
        self._placed = drop(placement, number, rng)
        may_step = number == 2 and "round_rng" not in placement.part.asks
        if may_step and digest(rng) != unused and self.stages.has_state(["placement"]):
            warnings.warn(
                f"placement = {placement.part.label!r} keeps a state and draws from rng, which "
                "gives the same numbers in every round. For random steps, ask for round_rng",
                SlipWarning,
                stacklevel=1,
            )

    def end_round(self, number: int) -> None:
        if self._watch and self.changes_by_round:
            self._watch.check_attributes(self.channel)
        elif self._watch:
            self._watch.check_covariance(self.channel, number)

    def draw(self, moment: Moment) -> Complex:
        """For all clients, so that one client's fading does not depend on who else is in."""
        found = self._ask("draw", "fading", moment)
        if self._watch and moment.interval == 1 and moment.trial is None:
            self._watch.see_draw(found)
        return found

    def changed(self, draw: Complex, moment: Moment) -> Complex | None:
        """What the data meet, unless that is the `draw` that the pilots met."""
        if type(self.channel).change is Channel.change:
            return None
        return self._ask("change", "change", moment, draw.copy())

    def kept(self, name: str, key: Hashable, work_out: Callable[[], Value]) -> Value:
        """What follows from the covariances and `key`. It is kept until either changes."""
        if name not in self._kept or self._kept[name][0] != key:
            self._kept[name] = key, work_out()
        return cast(Value, self._kept[name][1])

    def _ask(self, method: str, stream_name: str, moment: Moment, *arguments: Any) -> Complex:
        seed = self.config.seed
        found = call_method(
            self.channel,
            method,
            *arguments,
            stream(seed, stream_name, *moment.position),
            round_number=lambda: moment.round,
            interval=lambda: moment.interval,
            round_rng=lambda: stream(seed, f"{stream_name} of a round", moment.position[0]),
        )
        return checked_draw(self.channel, method, found)

    def _checked(self, channel: Channel) -> Channel:
        if not hasattr(channel, "site"):
            problem = "has an __init__ that does not call super().__init__(site)"
            raise self.stages["channel"].part.wrong(problem)
        fading = channel.site.fading
        if np.shape(fading) != (self.config.clients,) or not np.all(np.greater(fading, 0)):
            raise self.stages["channel"].failure(
                f"must set site.fading to a linear β above 0 for each client, not in dB: an array "
                f"of the shape ({self.config.clients},)"
            )
        return channel


def clients_move(parts: Parts) -> bool:
    part, options = parts["placement"].part, parts["placement"].options
    return not (part.only_at_the_start or part.traits.stands_still(options))


def drop(placement: Stage, round_number: int, rng: np.random.Generator | None = None) -> Site:
    """Where the placement has the clients in this round. Its `rng` starts alike in each."""
    config, count = placement.config, placement.config.clients
    found = placement(
        count,
        rng or stream(config.seed, "placement"),
        round_number=lambda: round_number,
        round_rng=lambda: stream(config.seed, "placement", round_number),
    )
    positions = None
    if isinstance(found, tuple | list) and len(found) == 3 and np.ndim(found[0]):
        positions = _checked_positions(placement, found[2])
        angles = np.degrees(np.arctan2(positions[:, 1], positions[:, 0]))
        found = found[0], angles if found[1] is None else found[1]
    elif isinstance(found, tuple) and len(found) == 2 and np.shape(found[1]) == (count, 2):
        raise placement.failure(
            "returns positions where the angles belong: return (fading_db, None, positions)"
        )
    found = returned_array(found)
    if found.shape == (count,):
        found = np.stack([found, stream(config.seed, "angles").uniform(-180, 180, count)])
    if found.shape != (2, count) or found.dtype.kind not in "iuf":
        raise placement.failure(
            f"must return each client's β in dB, ({count},), or a pair of that and their angles in "
            f"degrees, or those two and their positions, not {found.dtype} of shape {found.shape}"
        )
    if not (np.isfinite(found).all() and (np.abs(found[0]) <= _MOST_DB).all()):
        raise placement.failure(f"must give finite angles, and β within ±{_MOST_DB} dB")
    return Site(config, 10 ** (found[0] / 10), np.radians(found[1]), positions)


def _checked_positions(placement: Stage, found: Any) -> Any:
    positions, shape = np.asarray(found), (placement.config.clients, 2)
    is_real = positions.shape == shape and positions.dtype.kind in "iuf"
    if not (is_real and np.isfinite(positions).all()):
        raise placement.failure(
            f"must give finite positions in metres, of the shape {shape}, not {positions.dtype} of "
            f"shape {positions.shape}"
        )
    return positions.astype(float)
