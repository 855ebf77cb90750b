"""The parts that a Config names, with their options."""

import functools
from pathlib import Path
from typing import Any

from sim.arrays import Indices
from sim.data import DataName, describe
from sim.data.dataset import DataInfo
from sim.data.recordings import Recording, describe_updates
from sim.errors import InputError
from sim.federation.clients import Federation
from sim.learning.models import Cnn, Model
from sim.parameters.config import Config
from sim.parts.code import describe_error
from sim.parts.loading import Part, load_part
from sim.parts.stage import Stage
from sim.radio.channels.base import Channel
from sim.radio.placement import drop
from sim.radio.recovery.matrices import Matrices
from sim.radio.station import Station
from sim.schemes.base import Scheme, System
from sim.schemes.contract import check_class


def check_part(key: str, value: str) -> None:
    """Raise for what is wrong with it in any run."""
    part = load_part(key, value)
    if key == "scheme":
        check_class(part)


def part_of(config: Config, key: str) -> Part:
    return load_part(key, getattr(config, key))


def options_of(config: Config, key: str) -> dict[str, Any]:
    return part_of(config, key).check_options(getattr(config, f"{key}_options"))


def build(config: Config, key: str, *arguments: Any) -> Any:
    return part_of(config, key).build(options_of(config, key), *arguments)


def stage(config: Config, key: str) -> Stage:
    return Stage(part_of(config, key), build(config, key), config)


def build_channel(config: Config) -> Channel:
    return build(config, "channel", drop(config, stage(config, "placement")))


def system_of(config: Config, channel: Channel) -> System:
    return System(config, update_size(config), channel.site.fading)


def station_of(system: System, channel: Channel) -> Station:
    config = system.config
    matrices = Matrices(config.matrices, config.seed, (system.measurements, system.length))
    combiner, recovery = stage(config, "combiner"), stage(config, "recovery")
    return Station(channel, matrices, combiner, recovery, stage(config, "aggregation"))


def update_size(config: Config) -> int:
    """d."""
    if config.updates == "trained":
        return model_of(config).size
    return config.update_size if config.updates == "gaussian" else recorded_updates(config).shape[2]


def recorded_updates(config: Config) -> Recording:
    return describe_updates(Path(config.updates).expanduser().absolute())


def scheme_class(config: Config) -> type[Scheme]:
    return check_class(part_of(config, "scheme"))


def data_name(config: Config) -> DataName:
    return DataName(config.dataset, tuple(sorted(config.dataset_options.items())))


def data_info(config: Config) -> DataInfo:
    return describe(data_name(config))


def federation_of(config: Config, labels: Indices, client_ids: Indices | None) -> Federation:
    return Federation(stage(config, "partition"), labels, client_ids)


def model_of(config: Config) -> Model:
    given = tuple(config.model_options.items())
    data = data_info(config)
    return built_model(part_of(config, "model"), given, (data.input_shape, len(data.class_counts)))


@functools.lru_cache(maxsize=256)
def built_model(part: Part, given: tuple[tuple[str, Any], ...], shape: tuple[Any, int]) -> Model:
    options = part.check_options(dict(given))
    if part.target is Cnn:
        return Cnn(*shape)
    from sim.learning.torch_model import TorchModel

    try:
        return TorchModel(functools.partial(part.build, options, *shape), *shape)
    except InputError:
        raise
    except Exception as error:
        lists = "".join(
            f"; {name} is {value!r} and not a list, which [grid] takes as [[…]]"
            for name, value in options.items()
            if part.options[name].is_list and not isinstance(value, list | tuple)
        )
        raise part.wrong(f"cannot be built: {describe_error(error)}{lists}") from error
