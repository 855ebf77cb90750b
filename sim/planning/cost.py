"""Rough estimates of a run's memory and time, for refusing, planning and ordering runs."""

import contextlib
import functools
import math

from sim.errors import InputError
from sim.facts import PAPER_SIZE, RunFacts
from sim.federation.delays import longest_delay
from sim.learning.building import model_of
from sim.learning.engine import network_of
from sim.learning.pace import pace_of
from sim.parts.loading import load_part
from sim.parts.registry import KINDS
from sim.parts.traits import NO_TRAITS, PartTraits
from sim.radio.recovery.draws import matrices_of

SECONDS_PER_ROUND = 0.55  # of the paper's BLUE on one core, which is the unit of cost
_COPYING = 12e-9  # seconds for each weight, to hand it to an engine and do arithmetic on the result
_MEGABYTE = 2**20


def memory_bytes(run: RunFacts, engine: str | None) -> int:
    config, length, clients = run.config, run.length, run.config.clients_per_round
    total = (350 if engine in ("fused", None) else 900) * _MEGABYTE  # the libraries
    # Residuals, checkpoints and updates.
    total += run.vectors_sent * 8 * length * (3 * config.clients + 8 * clients)
    with contextlib.suppress(InputError):  # the run is refused for the delay's options
        total += 3 * 4 * run.size * min(longest_delay(run.parts), config.rounds)  # past models
    total += 16 * _examples_in_a_round(run) if engine else 0
    total += _bytes_of_a_compiled_network(run) if engine == "compiled" else 0
    total += 2 * 8 * config.rounds * (config.clients + 10)  # metrics
    if "antennas" not in run.unused:
        data_symbols = 4 * length if "measurements" in run.unused else config.measurements or 0
        interval = min(config.coherence_length, config.pilot_length + data_symbols)
        total += 48 * (config.antennas * (config.clients + interval) + clients * data_symbols)
        total += 32 * clients * (config.pilot_length + clients)
    if "matrices" not in run.unused:
        total += run.vectors_sent * matrices_of(config).memory_bytes(run)
    return total + int(_of_the_parts(run, "memory_bytes"))


def relative_cost(run: RunFacts, engine: str | None) -> float:
    """The time of a round, where a round of the paper's BLUE on the fused engine is about 1."""
    if engine:
        total = _seconds_of_learning(run, engine) / SECONDS_PER_ROUND
    else:
        total = 0.01 * run.numbers_against_the_paper
    link = _of_the_parts(run, "round_cost")
    if "matrices" in run.unused and "antennas" not in run.unused:  # whole updates are sent
        link += 0.1 * run.size / PAPER_SIZE
    return total + run.vectors_sent * link


def _of_the_parts(run: RunFacts, trait: str) -> float:
    total = 0
    for key in KINDS:
        # A scheme that measures has a recovery at work, even if it leaves that at its default.
        in_use = ("matrices" if key == "recovery" else key) not in run.unused
        estimate = getattr(run.parts.traits(key), trait) or getattr(_assumed(key), trait)
        total += estimate(run) if in_use and estimate else 0
    return total


@functools.cache
def _assumed(key: str) -> PartTraits:
    like = KINDS[key].costs_like
    return load_part(key, like).traits if like else NO_TRAITS


def _examples_in_a_round(run: RunFacts) -> int:
    config = run.config
    share = math.ceil(sum(run.data.class_counts) / config.clients)
    if config.local_epochs:
        return config.clients_per_round * config.local_epochs * share
    return config.clients_per_round * config.local_steps * min(config.batch_size, share)


def _seconds_of_learning(run: RunFacts, engine: str) -> float:
    """In a round, with its share of the evaluations."""
    config, pace = run.config, pace_of(model_of(run.parts), engine)
    examples, training = _examples_in_a_round(run), sum(run.data.class_counts)
    steps = max(examples / config.batch_size, config.clients_per_round)
    evaluated = run.data.test_examples + training * config.validation_fraction
    evaluated += training * config.evaluate_training
    evaluations = (1 + math.ceil(config.rounds / config.eval_every)) / max(config.rounds, 1)
    copies = steps if run.parts.traits("local_algorithm").steps_itself else config.clients_per_round
    in_the_engine = examples * pace.training + evaluations * evaluated * pace.evaluating
    return in_the_engine + steps * pace.step + copies * run.size * _COPYING


def _bytes_of_a_compiled_network(run: RunFacts) -> int:
    network = network_of(model_of(run.parts))
    if isinstance(network, str) or network.is_plain:  # which fits in what the libraries are given
        return 0
    share = math.ceil(sum(run.data.class_counts) / run.config.clients)
    batch = min(run.config.batch_size, share) if network.needs_the_whole_batch else network.group
    return 6 * batch * network.activations + 40 * (network.size + len(network.constants))
