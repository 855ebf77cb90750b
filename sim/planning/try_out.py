"""Making the user's parts once before any run does. That may be slow, so `prepare` does not."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sim.arrays import Indices, Real, energy
from sim.errors import InputError
from sim.parameters.config import Config
from sim.parts.code import describe_error
from sim.parts.references import is_code, is_data_file
from sim.parts.registry import KINDS
from sim.parts.stage import PartError
from sim.planning.resolve import build, data_info, federation_of, part_of, stage, system_of
from sim.radio.air import draw_fading
from sim.radio.channels.base import Channel, Site, checked_covariance
from sim.radio.placement import drop

MADE_AT_THE_START = ("placement", "channel", "scheme")
_DRAWS = 200
_ANTENNAS = 32  # that the draws are compared on


class NotHere(Exception):
    """The user's code failed, perhaps for want of what only a compute node has."""


def try_out(config: Config) -> Iterator[str]:
    """Raises for a mistake that no run would survive, and yields notes on what is doubtful."""
    if not any(is_code(getattr(config, key)) for key in MADE_AT_THE_START):
        return
    try:
        channel = _made(config, "channel", _dropped(config))
        if is_code(config.channel):
            yield from _attempt(config, "channel", lambda: list(_doubts(channel)), ValueError)
        if is_code(config.scheme):
            _made(config, "scheme", system_of(config, channel))
    except NotHere:
        return


def trial_fading(config: Config) -> Real:
    """β. Only a file has a say in it besides the placement, so no other channel is made."""
    site = _dropped(config)
    from_file = is_data_file("channel", config.channel)
    return (_made(config, "channel", site).site if from_file else site).fading


def trial_sizes(config: Config) -> Indices | None:
    """Each client's number of examples, or None if only the data can tell.

    A named set's labels are not at hand, but the sizes of its classes are.
    """
    data = data_info(config)
    stand_in = np.repeat(np.arange(len(data.class_counts)), data.class_counts)
    labels = stand_in if data.labels is None else data.labels
    mistakes = (IndexError, ValueError) if data.labels is not None else (PartError,)
    dealt = _attempt(
        config, "partition", lambda: federation_of(config, labels, data.client_ids), *mistakes
    )
    known = data.labels is not None or (data.counts_are_exact and not is_code(config.partition))
    return dealt.sizes if known else None


def _dropped(config: Config) -> Site:
    return _attempt(
        config, "placement", lambda: drop(config, stage(config, "placement")), ValueError
    )


def _made(config: Config, key: str, argument: Any) -> Any:
    made = _attempt(config, key, lambda: build(config, key, argument))
    if not hasattr(made, "state"):
        handed = KINDS[key].arguments[0]
        raise part_of(config, key).wrong(
            f"has an __init__ that does not call super().__init__({handed})"
        )
    return made


def _attempt(
    config: Config, key: str, action: Callable[[], Any], *mistakes: type[Exception]
) -> Any:
    try:
        return action()
    except (Exception, SystemExit) as error:
        if isinstance(error, InputError) and key != "scheme":  # a released one fails its own runs
            raise
        if not isinstance(error, (AttributeError, NameError, TypeError, *mistakes)):
            raise NotHere from error
        raise part_of(config, key).wrong(f"cannot be made: {describe_error(error)}") from error


def _doubts(channel: Channel) -> Iterator[str]:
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
    name = part_of(channel.site.config, "channel").label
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
