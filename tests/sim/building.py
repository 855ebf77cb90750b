"""One piece of a run from a Config, without the checks of the whole run."""

from sim import Config
from sim.federation.clients import Federation
from sim.learning import building
from sim.parts.chosen import Parts
from sim.parts.stage import Stages
from sim.radio.recovery.draws import matrices_of


def part_of(config, key):
    return Parts(config)[key].part


def stage(config, key):
    return Stages(Parts(config))[key]


def model_of(config):
    return building.model_of(Parts(config))


def federation_of(config, labels, client_ids):
    return Federation(stage(config, "partition"), labels, client_ids)


def matrices_for(mode, seed, shape):
    return matrices_of(Config(matrices=mode))(seed, shape)
