"""From a Config to a run that is known to be possible, and its identity."""

import functools
import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

from sim.checks import conflicts
from sim.config import DEFAULTS, PLUGGABLE, Config, Link, OnlyIf
from sim.cost import memory_bytes, relative_cost
from sim.data import describe
from sim.data.dataset import DataInfo
from sim.errors import Conflict, ConflictError, InputError
from sim.learning.engine import choose_engine
from sim.learning.models import Model, TorchModel
from sim.plugins import Plugin, load_plugin
from sim.registry import MODELS, RECOVERIES, SCHEMES
from sim.schemes.base import Scheme, refusals

_BUILT_IN = {"scheme": SCHEMES, "model": MODELS, "recovery": RECOVERIES}
_LINK = {key for key, field in Config.model_fields.items() if Link() in field.metadata}
_ONLY_IF = {
    key: mark
    for key, field in Config.model_fields.items()
    for mark in field.metadata
    if isinstance(mark, OnlyIf)
}


@dataclass(frozen=True, slots=True)
class Setup:
    """A checked run."""

    config: Config  # derived defaults filled in, and unused parameters back at their defaults
    run_id: str
    unused: frozenset[str]
    # Estimates, for the engine that `auto` takes on a CPU unless `for_engine` has said otherwise.
    memory_bytes: int  # of one worker, without the shared data
    round_cost: float  # with a round of the paper's BLUE as 1

    def parameters(self) -> dict[str, Any]:
        """Flat JSON values without folders, None where the parameter has no effect."""
        values = _labelled(self.config, self.unused)
        for key in PLUGGABLE:
            options = {} if key in self.unused else options_of(self.config, key)
            for name, value in options.items():
                plain = isinstance(value, bool | int | float | str | None)
                values[f"{key}_options.{name}"] = value if plain else str(value)
        return values


def prepare(config: Config) -> Setup:
    """Check that the run can be made. Raises a ConflictError with everything that stops it."""
    scheme = _blame(("scheme",), scheme_class, config)
    data = _blame(("dataset",), describe, config.dataset)
    model = _blame(("model", "dataset"), model_of, config)
    unused = _unused(config, scheme)
    effective = _effective(config, unused, model.size)
    engine = choose_engine("auto", model)
    memory = memory_bytes(effective, unused, model.size, engine)
    options, found = _checked_options(effective)
    found += [
        *refusals(scheme, config),
        *conflicts(effective, unused, data, model.size, memory),
        *(Conflict(*conflict) for conflict in scheme.conflicts(effective)),
    ]
    if found:
        raise ConflictError.of(found)
    return Setup(
        config=effective,
        run_id=_run_id(effective, unused, options),
        unused=unused,
        memory_bytes=memory,
        round_cost=relative_cost(effective, unused, data, model.size, engine),
    )


def for_engine(setup: Setup, requested: str, device: str) -> Setup:
    """The same run, with the estimates of the engine that will train it."""
    config, model = setup.config, model_of(setup.config)
    engine = choose_engine(requested, model, device)
    if engine == choose_engine("auto", model):
        return setup
    data = describe(config.dataset)
    return replace(
        setup,
        memory_bytes=memory_bytes(config, setup.unused, model.size, engine),
        round_cost=relative_cost(config, setup.unused, data, model.size, engine),
    )


def plugin_of(config: Config, key: str) -> Plugin:
    """The code behind `scheme`, `model` or `recovery`."""
    return load_plugin(getattr(config, key), _BUILT_IN[key])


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


def _blame(keys: tuple[str, ...], function: Callable[[Any], Any], argument: Any) -> Any:
    try:
        return function(argument)
    except InputError as error:
        raise ConflictError.of(Conflict(keys, text) for text in error.problems) from error


def _unused(config: Config, scheme: type[Scheme]) -> frozenset[str]:
    unused = set() if scheme.uses is None else _LINK - scheme.uses
    unused |= {key for key, mark in _ONLY_IF.items() if not mark.applies(getattr(config, mark.key))}
    return _shared(frozenset(unused))


@functools.cache
def _shared(keys: frozenset[str]) -> frozenset[str]:
    """One object for equal sets, since a sweep holds one per run."""
    return keys


def _effective(config: Config, unused: frozenset[str], model_size: int) -> Config:
    """Resetting what is unused makes sure that one id can only mean one result."""
    default_sparsity = max(1, model_size // 400)
    sparsity = config.sparsity or default_sparsity
    values = {"sparsity": sparsity, "measurements": config.measurements or 10 * sparsity}
    defaults = DEFAULTS | {"sparsity": default_sparsity, "measurements": 10 * default_sparsity}
    values |= {key: defaults[key] for key in unused}
    return config.model_copy(
        update=values | ({"recovery_options": {}} if "recovery" in unused else {})
    )


def _checked_options(config: Config) -> tuple[dict[str, dict[str, Any]], list[Conflict]]:
    """The options of the scheme, the model and the recovery, and what is wrong with them."""
    options = {}
    found: list[Conflict] = []
    for key in PLUGGABLE:
        try:
            options[key] = options_of(config, key)
        except InputError as error:
            found += (Conflict((key,), text) for text in error.problems)
    return options, found


def _labelled(config: Config, unused: frozenset[str]) -> dict[str, Any]:
    """The parameters other than options, with files named without their folders."""
    values = {key: None if key in unused else getattr(config, key) for key in DEFAULTS}
    values["dataset"] = PurePath(config.dataset).name
    if values["fading_db"] is not None:
        values["fading_db"] = list(values["fading_db"])
    for key in PLUGGABLE:
        if key not in unused:
            values[key] = plugin_of(config, key).label
    return values


def _run_id(config: Config, unused: frozenset[str], options: dict[str, dict[str, Any]]) -> str:
    """Part of the stored format: nothing here may ever change an existing id."""
    identity = {
        key: value
        for key, value in _labelled(config, unused).items()
        if key != "rounds" and value is not None and value != DEFAULTS[key]
    }
    for key in PLUGGABLE:
        plugin = plugin_of(config, key)
        if plugin.fingerprint is not None:
            identity[f"{key}_code"] = plugin.fingerprint
        for name, value in options[key].items():
            if value != plugin.defaults[name]:
                identity[f"{key}_options.{name}"] = value
    text = json.dumps(identity, sort_keys=True, separators=(",", ":"), default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
