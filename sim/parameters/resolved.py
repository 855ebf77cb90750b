"""The Config that a run is made with, which keeps what was given apart from what was derived."""

import functools
import math
import sys
import warnings
from collections.abc import Collection
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from sim.errors import InputError, InputWarning
from sim.parameters.config import DEFAULTS, READ_BY, Config
from sim.parts.ownership import OURS
from sim.parts.registry import KINDS

MEASUREMENTS_PER_ENTRY = 10  # unless `measurements` is set
_THERMAL_DBM_PER_HZ = -174
_NOT_THE_USERS = tuple(f"{package}." for package in (*OURS, "pydantic"))
_ALL_AT_ONCE = {"__dict__", "dict", "model_copy", "model_dump", "model_dump_json", "replace"}


class RunConfig(Config):
    """Derived defaults are filled in, and unused parameters are back at their defaults.

    So one id can only mean one result. `model_fields_set` has only what was given and is in use.
    """

    model_config = ConfigDict(defer_build=True)
    _model_size: int
    _dropped: dict[str, Any]

    @classmethod
    def of(cls, config: Config, model_size: int, unused: Collection[str] = ()) -> Self:
        usual = default_sparsity(model_size)
        defaults = DEFAULTS | {"sparsity": usual, "measurements": MEASUREMENTS_PER_ENTRY * usual}
        reset = {key: defaults[key] for key in unused}
        reset |= {f"{key}_options": {} for key in KINDS if key in unused}
        given = config.model_fields_set - reset.keys()
        if "sparsity" in unused and acts_through_another(config, unused):
            given.add("measurements")  # it could not be derived again

        sparsity = config.sparsity or usual
        measurements = config.measurements or MEASUREMENTS_PER_ENTRY * sparsity
        values = vars(config) | {"sparsity": sparsity, "measurements": measurements} | reset
        if values["transmit_power_dbm"] is not None and "snr_db" not in given:
            values["snr_db"] = snr_db_of(config)  # so that code which reads ρ follows the power

        # Unchecked, since what is derived has no limit. A copy is the quickest way to a new one.
        resolved = BaseModel.model_copy(cls._blank(), update=values)
        resolved.model_fields_set.intersection_update(given)
        resolved._model_size = model_size
        set_aside = {key: vars(config)[key] for key in config.model_fields_set if key in unused}
        resolved._dropped = {
            key: value for key, value in set_aside.items() if value not in (None, values[key])
        }
        return resolved

    @classmethod
    @functools.cache
    def _blank(cls) -> Any:
        return cls.model_construct()

    def replace(self, **changes: Any) -> Self:
        """What was derived is derived again, from the changed values."""
        changed = self.of(as_given(self).replace(**changes), self._model_size)
        changed._dropped = {key: x for key, x in self._dropped.items() if key not in changes}
        return changed


class WatchedConfig(RunConfig):
    """For a run with the user's code, which must not take a default for the value that was set."""

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if (name in DEFAULTS or name in _ALL_AT_ONCE) and (reader := _users_caller()):
            if name in _ALL_AT_ONCE:
                _warn_of_a_copy(reader, self._dropped)
            elif name in self._dropped:
                _tell_of_dropped(reader, name, self._dropped[name], value)
        return value

    def __iter__(self) -> Any:
        if reader := _users_caller():
            _warn_of_a_copy(reader, self._dropped)
        return super().__iter__()


def _users_caller() -> str | None:
    """The name of the function that is asking the Config, unless that is ours or pydantic's."""
    frame = sys._getframe(2)
    module = f"{frame.f_globals.get('__name__')}."
    return None if module.startswith(_NOT_THE_USERS) else frame.f_code.co_qualname


def _warn_of_a_copy(reader: str, dropped: Collection[str]) -> None:
    """Which values it then uses cannot be seen, and it may only be printing them."""
    if dropped:
        message = (
            f"{reader} copies the whole config. A parameter that has no effect on this run has "
            "its default there, and not the value that you set. If your part needs one of these, "
            f"make it an option: {', '.join(sorted(dropped))}"
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def _tell_of_dropped(reader: str, key: str, given: Any, default: Any) -> None:
    problem = f"{reader} reads {key}, and gets the default, {default!r}, in place of {given!r}"
    if key in READ_BY:
        raise InputError(
            f"{problem}. A part gets this parameter only if the name stands in its code: write "
            f"config.{key} in the part, or in a helper that its file defines or imports at the top"
        )
    # Released programs may rely on this: a scheme's `uses` promises the defaults.
    message = f"{problem}, since {key} has no effect on this run. Make it an option of your part"
    warnings.warn(message, InputWarning, stacklevel=3)


def as_given(config: Config) -> Config:
    """Without anything that was derived."""
    if not isinstance(config, RunConfig):
        return config
    return Config(**{key: vars(config)[key] for key in config.model_fields_set})


def dropped_from(config: RunConfig) -> dict[str, Any]:
    """The values that were given, and that the run has replaced by their defaults."""
    return config._dropped


def acts_through_another(config: Config, unused: Collection[str]) -> set[str]:
    """The given parameters from which one that is in use is derived."""
    follows = config.sparsity and not config.measurements and "measurements" not in unused
    return {"sparsity"} if follows else set()


def default_sparsity(model_size: int) -> int:
    return max(1, model_size // 400)


def snr_db_of(config: Config) -> float:
    """ρ in dB: the transmit power over the noise, if it is given in physical units."""
    if config.transmit_power_dbm is None:
        return config.snr_db
    noise_dbm = _THERMAL_DBM_PER_HZ + 10 * math.log10(config.bandwidth_hz) + config.noise_figure_db
    return config.transmit_power_dbm - noise_dbm
