"""Making a run's parts once before any run does. That may be slow, so `prepare` does not."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from sim.arrays import Indices, Real
from sim.errors import InputError, slips_kept_in
from sim.facts import RunFacts
from sim.federation.clients import Federation
from sim.own_code import OwnCode
from sim.own_metrics import OwnMetrics, collecting
from sim.parts.code import describe_error
from sim.parts.registry import KINDS
from sim.parts.stage import PartError, Stages
from sim.planning.made_up_radio import (
    IN_AN_INTERVAL,
    doubts_of_a_channel,
    try_an_interval,
    try_later_rounds,
    weakest_sinr,
)
from sim.planning.made_up_round import ON_THE_CLIENTS, try_the_clients
from sim.radio.channels.base import Site
from sim.radio.environment import Environment, drop
from sim.schemes.carrier import system_of

OF_THE_RADIO = ("placement", "channel", "scheme", *IN_AN_INTERVAL)
_SLIPS = (AttributeError, NameError, TypeError)


class NotHere(Exception):
    """The user's code failed, perhaps for want of what only a compute node has."""


class Trial:
    """Builds parts as a run does. A mistake that no run would survive raises an InputError."""

    def __init__(self, run: RunFacts) -> None:
        self._run, self._stages = run, Stages(run.parts)
        self._own_code = OwnCode(self._stages)

    def own_radio(self, compares_schemes: bool = False) -> list[str]:
        """Makes and calls the user's parts of the radio. Returns notes on what is doubtful."""
        notes: list[str] = []
        quiet = warnings.catch_warnings(action="ignore")
        with quiet, slips_kept_in(notes), contextlib.suppress(NotHere):
            notes += self._try_the_radio(compares_schemes)
        return notes

    def _try_the_radio(self, compares_schemes: bool) -> Iterator[str]:
        run, parts = self._run, self._run.parts
        may_share_pilots = not parts.traits("pilots").needs_pilot_per_client
        if not (may_share_pilots or any(map(parts.is_own, OF_THE_RADIO))):
            return
        environment = self._environment()
        if parts.is_own("channel"):
            doubts = doubts_of_a_channel(environment, compares_schemes)
            yield from self._attempt("channel", lambda: list(doubts), ValueError)
        if parts.is_own("scheme"):
            system = system_of(self._stages, environment, run.size)
            made = self._attempt("scheme", lambda: self._stages.make("scheme", system))
            self._check_made("scheme", made)
        mistakes = ValueError, IndexError
        self._call(("placement", "channel"), lambda: try_later_rounds(environment), *mistakes)
        if may_share_pilots or any(map(parts.is_own, IN_AN_INTERVAL)):
            suspects = ("channel", *IN_AN_INTERVAL)
            self._call(suspects, lambda: try_an_interval(run, environment), *mistakes)

    def own_clients(self) -> list[str]:
        """Calls the user's parts of the clients, and returns notes on what is doubtful."""
        notes: list[str] = []
        with warnings.catch_warnings(action="ignore"), slips_kept_in(notes):
            self._call(ON_THE_CLIENTS, lambda: try_the_clients(self._run))
        return notes

    def fading(self, ask_the_channel: bool) -> Real:
        """β in round 0. Making a channel may be slow, so it is left out unless it has a say."""
        return (self._environment().site if ask_the_channel else self._site()).fading

    def weakest_sinr(self) -> float:
        environment = self._environment()
        return float(self._attempt("channel", lambda: weakest_sinr(environment)))

    def channel_sets_fading(self) -> bool:
        if not self._run.parts.is_own("channel"):
            return self._run.parts.traits("channel").sets_fading
        with contextlib.suppress(NotHere, InputError):
            placed = self._site()
            fading = placed.fading.copy()
            return not np.array_equal(fading, self._environment(placed).site.fading)
        return False

    def sizes(self) -> Indices | None:
        """Each client's number of examples, or None if only the data can tell."""
        data = self._run.data
        labels = data.labels_or_stand_in()
        dealt = self._attempt(
            "partition",
            lambda: Federation(self._stages["partition"], labels, data.client_ids),
            *((PartError,) if data.labels is None else (IndexError, ValueError)),
        )
        by_counts = self._run.parts.traits("partition").sizes_follow_classes
        known = data.labels is not None or (data.counts_are_exact and by_counts)
        return dealt.sizes if known else None

    def _site(self) -> Site:
        site: Site = self._attempt(
            "placement", lambda: drop(self._stages["placement"], 0), ValueError
        )
        return site

    def _environment(self, site: Site | None = None) -> Environment:
        placed = site or self._site()
        made: Environment = self._attempt(
            "channel", lambda: Environment(self._stages, placed), PartError
        )
        self._check_made("channel", made.channel)
        return made

    def _check_made(self, key: str, made: Any) -> None:
        if not hasattr(made, "state"):
            (handed,) = KINDS[key].arguments
            problem = f"has an __init__ that does not call super().__init__({handed})"
            raise self._run.parts[key].part.wrong(problem)

    def _call(
        self, kinds: Iterable[str], action: Callable[[], None], *mistakes: type[Exception]
    ) -> None:
        """For an `action` in which any of these kinds of part may be at fault."""
        parts = self._run.parts
        try:
            with collecting(OwnMetrics()), self._own_code.running():
                action()
        except PartError as error:
            raise InputError(str(error)) from error
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            if not isinstance(error, (*_SLIPS, *mistakes)):
                return  # sound code may fail on made-up numbers
            suspects = " or ".join(map(parts.words_for, filter(parts.is_own, kinds)))
            if not suspects:
                raise
            raise InputError(f"{suspects} fails in a trial: {describe_error(error)}") from error

    def _attempt(self, key: str, action: Callable[[], Any], *mistakes: type[Exception]) -> Any:
        """Any error other than a slip in the code, or one of `mistakes`, is left to the run."""
        try:
            with collecting(OwnMetrics()), self._own_code.generators_in_use():
                return action()
        except (Exception, SystemExit) as error:
            # A released scheme's refusal fails its own runs, and not the sweep.
            if isinstance(error, InputError) and key != "scheme":
                raise
            if not isinstance(error, (*_SLIPS, *mistakes)):
                raise NotHere from error
            problem = f"cannot be made: {describe_error(error)}"
            raise self._run.parts[key].part.wrong(problem) from error
