"""Making a run's parts once before any run does. That may be slow, so `prepare` does not."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sim.arrays import Indices, Real, energy
from sim.errors import InputError
from sim.facts import RunFacts
from sim.federation.clients import Federation
from sim.own_code import OwnCode
from sim.own_metrics import OwnMetrics, collecting
from sim.parts.code import describe_error
from sim.parts.registry import KINDS
from sim.parts.stage import PartError, Stages
from sim.planning.made_up_round import ON_THE_CLIENTS, try_the_clients
from sim.radio.air import draw_fading
from sim.radio.channels.base import Channel, Site, checked_covariance
from sim.radio.placement import drop
from sim.schemes.base import System
from sim.updates.slips import SlipWarning

MADE_AT_THE_START = ("placement", "channel", "scheme")
_DRAWS = 200
_ANTENNAS = 32  # that the draws are compared on


class NotHere(Exception):
    """The user's code failed, perhaps for want of what only a compute node has."""


class Trial:
    """Builds parts as a run does. A mistake that no run would survive raises an InputError."""

    def __init__(self, run: RunFacts) -> None:
        self._run, self._stages = run, Stages(run.parts)
        self._own_code = OwnCode(self._stages)

    def own_radio(self) -> Iterator[str]:
        """Makes the user's placement, channel and scheme, and yields notes on what is doubtful."""
        parts = self._run.parts
        if not any(map(parts.is_own, MADE_AT_THE_START)):
            return
        with contextlib.suppress(NotHere):
            channel = self._make("channel", self._site())
            if parts.is_own("channel"):
                name = parts["channel"].part.label
                yield from self._attempt(
                    "channel", lambda: list(_doubts(channel, name)), ValueError
                )
            if parts.is_own("scheme"):
                self._make("scheme", System(self._run.config, self._run.size, channel.site.fading))

    def own_clients(self) -> list[str]:
        """Calls the user's parts of the clients, and returns notes on what is doubtful."""
        with warnings.catch_warnings(record=True, action="ignore") as caught:
            warnings.simplefilter("always", SlipWarning)
            self._try_the_clients()
        return [str(each.message) for each in caught]

    def _try_the_clients(self) -> None:
        parts = self._run.parts
        own = filter(parts.is_own, ON_THE_CLIENTS)
        try:
            with collecting(OwnMetrics()), self._own_code.running():
                try_the_clients(self._run)
        except PartError as error:
            raise InputError(str(error)) from error
        except InputError:
            raise
        except (AttributeError, NameError, TypeError) as error:
            suspects = " or ".join(map(parts.words_for, own))
            raise InputError(f"{suspects} fails in a trial: {describe_error(error)}") from error
        except (Exception, SystemExit):  # sound code may fail on made-up numbers
            return

    def fading(self) -> Real:
        """β. Only a file has a say in it besides the placement, so no other channel is made."""
        site, from_file = self._site(), self._run.parts.traits("channel").recording
        return (self._make("channel", site).site if from_file else site).fading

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
        return self._attempt("placement", lambda: drop(self._stages["placement"]), ValueError)

    def _make(self, key: str, argument: Any) -> Any:
        made = self._attempt(key, lambda: self._stages.make(key, argument))
        if not hasattr(made, "state"):
            (handed,) = KINDS[key].arguments
            problem = f"has an __init__ that does not call super().__init__({handed})"
            raise self._run.parts[key].part.wrong(problem)
        return made

    def _attempt(self, key: str, action: Callable[[], Any], *mistakes: type[Exception]) -> Any:
        """Any error other than a slip in the code, or one of `mistakes`, is left to the run."""
        try:
            with collecting(OwnMetrics()), self._own_code.generators_in_use():
                return action()
        except (Exception, SystemExit) as error:
            # A released scheme's refusal fails its own runs, and not the sweep.
            if isinstance(error, InputError) and key != "scheme":
                raise
            if not isinstance(error, (AttributeError, NameError, TypeError, *mistakes)):
                raise NotHere from error
            problem = f"cannot be made: {describe_error(error)}"
            raise self._run.parts[key].part.wrong(problem) from error


def _doubts(channel: Channel, name: str) -> Iterator[str]:
    """Draws that do not have the stated covariance make every estimate worse, and nothing fails."""
    whole = checked_covariance(channel, 0)
    if type(channel).draw is Channel.draw:
        return
    draws = np.array([draw_fading(channel, -n, 1)[:_ANTENNAS, 0] for n in range(_DRAWS)])
    if channel.state:  # then the draws are not independent
        return
    size = draws.shape[1]
    stated = np.asarray(whole)[:size, :size] if np.ndim(whole) else np.eye(size)
    measured = draws.T @ draws.conj() / _DRAWS
    by_chance = np.mean(energy(draws) ** 2) / _DRAWS
    gain = np.trace(measured).real / np.trace(stated).real
    if not 0.7 < gain < 1.4:
        yield f"{name} draws channels with {gain:.2g} times the mean square of its covariance"
    elif np.sum(np.abs(measured - stated) ** 2) > _allowance(stated) * by_chance:
        yield (
            f"{name} draws channels that do not have its covariance, E[g·gᴴ], so the base "
            "station estimates them with wrong statistics"
        )


def _allowance(covariance: Any) -> float:
    """A sample's distance strays further from its mean, the fewer directions there are."""
    directions = np.trace(covariance).real ** 2 / np.sum(np.abs(covariance) ** 2)
    return float(1.5 + 15 / directions)
