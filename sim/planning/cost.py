"""Rough estimates of a run's memory and time, for refusing, planning and ordering runs."""

import math

from sim.learning.engine import network_of
from sim.parameters.config import Config
from sim.planning.resolve import data_info, model_of
from sim.radio.recovery.atoms import gram_fits

_PAPER_SIZE = 12_810
_PAPER_IMAGES = 20 * 3 * 500
_PAPER_MATRIX = 320 * 6405
_COMPILED_PACE = 350_000  # multiplications of a network that trains as fast as the fused CNN
_MEGABYTE = 2**20


def dense_matrix_bytes(config: Config, model_size: int) -> int:
    return 8 * (config.measurements or 0) * ((model_size + 1) // 2)


def _examples_in_a_round(config: Config) -> int:
    share = math.ceil(sum(data_info(config).class_counts) / config.clients)
    if config.local_epochs:
        return config.clients_per_round * config.local_epochs * share
    return config.clients_per_round * config.local_steps * min(config.batch_size, share)


def memory_bytes(
    config: Config, unused: frozenset[str], model_size: int, engine: str | None
) -> int:
    clients, length = config.clients_per_round, (model_size + 1) // 2
    total = (350 if engine in ("fused", None) else 900) * _MEGABYTE  # the libraries
    total += 8 * length * (3 * config.clients + 8 * clients)  # residuals, checkpoints, updates
    total += 16 * length if config.server_optimiser != "sgd" else 0
    total += 16 * _examples_in_a_round(config) if engine else 0
    total += 2 * 8 * config.rounds * (config.clients + 10)  # metrics
    if "antennas" not in unused:
        data_symbols = 4 * length if "measurements" in unused else config.measurements or 0
        interval = min(config.coherence_length, config.pilot_length + data_symbols)
        total += 48 * (config.antennas * (config.clients + interval) + clients * data_symbols)
        total += 32 * clients * (config.pilot_length + clients)
    if config.channel != "rayleigh":
        # Each client's eigenvectors, of which Rician fading has one, and room to find them.
        kept = 0 if config.channel == "rician" else config.clients
        total += (8 * kept + 160) * config.antennas**2
    if "matrices" not in unused:
        matrix = dense_matrix_bytes(config, model_size)
        if config.matrices == "fresh":
            total += matrix * (clients + 1)
        elif config.matrices != "fourier":
            gram = config.recovery != "amp" and gram_fits(length)
            total += 2 * matrix + (8 * length**2 if gram else 0)
        # The Gram matrix of the support, or OMP's basis: K·S atoms unless clients are told apart.
        atoms = (config.sparsity or 0) * (clients if "combiner" in unused else 1)
        if config.recovery == "amp":
            total += (12 * clients + 64) * length
        elif config.recovery == "omp":
            total += 8 * min(atoms, config.measurements or 0) * length
        else:
            total += min(
                16 * atoms**2, 2500 * length if config.matrices == "fourier" else 2 * matrix
            )
    return total


def _cost_of_an_example(config: Config, engine: str) -> float:
    """With one of the paper's on the fused engine as 1."""
    if engine == "fused":
        return 1.0
    if isinstance(network := network_of(model := model_of(config)), str):
        return 8 * max(model.size / _PAPER_SIZE, math.prod(model.input_shape) / 784)
    # The second term is what a step costs, whatever its batch.
    compiled = network.multiplications / _COMPILED_PACE + 4 / config.batch_size
    return compiled if engine == "compiled" else 4 * compiled


def relative_cost(
    config: Config, unused: frozenset[str], model_size: int, engine: str | None
) -> float:
    """The time of a round, where a round of the paper's BLUE on the fused engine is about 1."""
    images = _examples_in_a_round(config) if engine else 0
    images += 3000 // config.eval_every  # an evaluation is a forward pass over some 10,000
    training = 0.85 * images / _PAPER_IMAGES
    if engine:
        training *= _cost_of_an_example(config, engine)
    else:
        training = 0.01 * config.clients_per_round / 20 * model_size / _PAPER_SIZE
    if "matrices" in unused:
        return training + (0.0 if "antennas" in unused else 0.1 * model_size / _PAPER_SIZE)
    if config.recovery == "amp" and config.matrices == "fourier":
        return training + 0.05 * config.clients_per_round / 20 * model_size / _PAPER_SIZE
    link = 0.15 * config.clients_per_round / 20 * dense_matrix_bytes(config, model_size)
    link *= 4 if config.recovery == "amp" and config.matrices != "fresh" else 1
    return training + link / (8 * _PAPER_MATRIX) * (100 if config.matrices == "fresh" else 1)
