"""The radio's parts on made-up signals, to find mistakes before any run does."""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np

from sim.arrays import energy
from sim.facts import RunFacts
from sim.parts.memory import digest
from sim.parts.signatures import not_keyword_only
from sim.radio.air import Air
from sim.radio.channels.base import (
    METHOD_EXTRAS,
    Channel,
    checked_covariance,
    covariances_of,
    extras_of,
)
from sim.radio.environment import Environment, Moment, clients_move, drop
from sim.radio.separate import Separation
from sim.schemes.calls import calls_of
from sim.schemes.contract import check_class
from sim.streams import stream

IN_AN_INTERVAL = ("power_control", "pilots", "transmitter", "front_end")
_DRAWS = 200
_INTERVALS = 3
_ANTENNAS = 32  # that the draws are compared on
_SYMBOLS = 37  # unlike most numbers of clients and antennas, so that a transposed array fails


def try_later_rounds(environment: Environment) -> None:
    """A list of positions that is too short would otherwise fail late in the run."""
    placement = environment.stages["placement"]
    environment.begin_round(1)
    if clients_move(environment.stages.parts) and not inspect.isclass(placement.part.target):
        drop(placement, environment.config.rounds)


def try_an_interval(run: RunFacts, environment: Environment) -> None:
    """Raises whatever the first round would."""
    config, count = run.config, run.config.clients_per_round
    air = Air(environment, np.arange(count), np.full(count, 1 / count), 1)
    length = min(_SYMBOLS, config.coherence_length - 1)
    pilot_length = min(config.pilot_length, config.coherence_length - length)
    powers = air.allocation.powers
    numbers = air.allocation.pilot_numbers(config.pilot_length)
    # A scheme of the user's may leave room for a transmitter that adds power.
    amplitude = 0.1 if run.parts.is_own("scheme") else 1
    phases = stream(0, "made up").random((count, pilot_length + length))
    signals = amplitude * np.exp(2j * np.pi * phases)
    (interval,) = air.intervals(length, pilot_length)
    interval.send_pilots(np.reshape(np.sqrt(powers.pilots), (-1, 1)) * signals[:, length:])
    interval.send_data(np.sqrt(powers.data)[:, None] * signals[:, :length])

    calls = calls_of(check_class(run.parts["scheme"].part))
    combiner = environment.stages["combiner"]
    separates = calls.lets_act("combiner") and calls.lets_act("channel_knowledge")
    if separates and combiner.part.traits.inverts_the_channels and len(set(numbers)) < count:
        Separation(air, next(air.intervals(1, config.pilot_length)), powers.data, combiner)


def weakest_sinr(environment: Environment) -> float:
    """Of the first round's clients after combining, roughly: a few trial intervals give it."""
    config, count = environment.config, environment.config.clients_per_round
    environment.begin_round(1)
    air = Air(environment, np.arange(count), np.full(count, 1 / count), 1)
    power, combiner = air.allocation.powers.data, environment.stages["combiner"]
    sinrs = []
    for trial in map(air.trial, range(_INTERVALS)):
        (interval,) = trial.intervals(
            min(_SYMBOLS, config.coherence_length - config.pilot_length), config.pilot_length
        )
        sinrs.append(Separation(trial, interval, power, combiner).sinr())
    return float(np.mean(sinrs, axis=0).min())


def doubts_of_a_channel(environment: Environment, compares_schemes: bool) -> Iterator[str]:
    """Slips with which nothing fails, but every estimate is worse or a comparison unfair."""
    channel, name = environment.channel, environment.stages["channel"].part.label
    for method, extras in METHOD_EXTRAS.items():
        for extra in sorted(not_keyword_only(getattr(channel, method)).intersection(extras)):
            yield f"{name}.{method} is not given the run's {extra}: for that, remove its default"
    whole = checked_covariance(channel, 0)
    if type(channel).draw is Channel.draw:
        return
    if "round_number" in extras_of(type(channel), "draw"):  # then the draws need not be independent
        environment.draw(Moment(1, 1, trial=0))
        return
    covariances_of(channel)
    before = digest(channel.state)
    draws = np.array([environment.draw(Moment(1, 1, n))[:_ANTENNAS, 0] for n in range(_DRAWS)])
    if not channel.state:
        yield from _misfit_of_draws(draws, whole, name)
        return
    if not environment.changes_by_round:
        environment.end_round(environment.config.rounds)
    if compares_schemes and digest(channel.state) != before:
        yield (
            f"{name} changes its state with each draw. Schemes take different numbers of draws in "
            "a round, so they may not meet the same channel: let draw ask for round_number and "
            "interval, and go by those"
        )


def _misfit_of_draws(draws: Any, whole: Any, name: str) -> Iterator[str]:
    size = draws.shape[1]
    stated = whole[:size, :size] if np.ndim(whole) == 2 else np.diag(np.resize(whole, size))
    measured = draws.T @ draws.conj() / _DRAWS
    by_chance = np.mean(energy(draws) ** 2) / _DRAWS
    gain = np.trace(measured).real / np.trace(stated).real
    if not 0.7 < gain < 1.4:
        yield (
            f"{name} draws channels with {gain:.2g} times the mean square of its covariance: "
            "scale what draw returns to a mean square of 1"
        )
    elif np.sum(np.abs(measured - stated) ** 2) > _allowance(stated) * by_chance:
        yield (
            f"{name} draws channels that do not have its covariance, E[g·gᴴ], so the base station "
            "estimates them with wrong statistics: make covariance match draw"
        )


def _allowance(covariance: Any) -> float:
    """A sample's distance strays further from its mean, the fewer directions there are."""
    directions = np.trace(covariance).real ** 2 / np.sum(np.abs(covariance) ** 2)
    return float(1.5 + 15 / directions)
