"""The code that a Config names: its scheme, model and recovery, with their options."""

import functools
from collections.abc import Callable
from typing import Any

from sim.data import describe
from sim.data.dataset import DataInfo
from sim.errors import InputError
from sim.learning.models import Model, TorchModel
from sim.parameters.config import Config
from sim.parts.loading import Plugin, load_plugin
from sim.parts.registry import MODELS
from sim.schemes.base import Scheme


def plugin_of(config: Config, key: str) -> Plugin:
    """The code behind `scheme`, `model` or `recovery`."""
    return load_plugin(key, getattr(config, key))


def options_of(config: Config, key: str) -> dict[str, Any]:
    table = f"{key}_options"
    return plugin_of(config, key).check_options(table, getattr(config, table))


def scheme_class(config: Config) -> type[Scheme]:
    target = plugin_of(config, "scheme").target
    if not (isinstance(target, type) and issubclass(target, Scheme)):
        raise InputError(f"scheme = {config.scheme!r}: must be a subclass of sim.Scheme")
    if target.__abstractmethods__:
        raise InputError(f"scheme = {config.scheme!r}: must define aggregate(updates, uplink)")
    return target


def model_of(config: Config) -> Model:
    plugin = plugin_of(config, "model")
    options = tuple(options_of(config, "model").items())
    return _model(plugin.target, config.model in MODELS, options, describe(config.dataset))


@functools.lru_cache(maxsize=256)
def _model(
    build: Callable[..., Any], built_in: bool, options: tuple[tuple[str, Any], ...], data: DataInfo
) -> Model:
    shape = data.input_shape, len(data.class_counts)
    bound = functools.partial(build, *shape, **dict(options))
    return bound() if built_in else TorchModel(bound, *shape)
