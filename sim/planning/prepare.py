"""From a Config to a run that is known to be possible, and its identity."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from sim.data import describe
from sim.errors import Conflict, ConflictError, InputError
from sim.learning.engine import choose_engine
from sim.parameters.config import DEFAULTS, LINK, ONLY_IF, Config
from sim.parts.loading import forget_edited
from sim.parts.references import file_of, is_code
from sim.parts.registry import KINDS
from sim.planning.checks import conflicts
from sim.planning.cost import memory_bytes, relative_cost
from sim.planning.identity import labelled, run_id
from sim.planning.resolve import model_of, options_of, part_of, scheme_class
from sim.radio.theory import large_scale_fading
from sim.schemes.base import Scheme, System, refusals
from sim.schemes.contract import check_instance, own_conflicts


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
        values = labelled(self.config, self.unused)
        for key in KINDS:
            options = {} if key in self.unused else options_of(self.config, key)
            for name, value in options.items():
                plain = isinstance(value, bool | int | float | str | None)
                values[f"{key}_options.{name}"] = value if plain else str(value)
        return values

    @property
    def has_own_code(self) -> bool:
        return any(is_code(getattr(self.config, key)) for key in KINDS)

    def own_files(self) -> list[Path]:
        """The user's code and data files, which a worker reads to check the run."""
        files = (file_of(key, value) for key, value in vars(self.config).items())
        return [Path(file).expanduser() for file in files if file]


def prepare(config: Config, *, reread: bool = True) -> Setup:
    """Check that the run can be made. Raises a ConflictError with everything that stops it.

    Without `reread`, the user's code stays as it was last loaded, whether or not it is edited.
    """
    if reread:
        forget_edited()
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
        *own_conflicts(scheme, effective),
    ]
    if found:
        raise ConflictError.of(found)
    return Setup(
        config=effective,
        run_id=run_id(effective, unused, options),
        unused=unused,
        memory_bytes=memory,
        round_cost=relative_cost(effective, unused, data, model.size, engine),
    )


def try_out(setup: Setup) -> None:
    """Make the run's scheme, if it is the user's. That may be slow, so `prepare` does not."""
    config, part = setup.config, part_of(setup.config, "scheme")
    if part.fingerprint is not None:
        system = System(config, model_of(config).size, large_scale_fading(config))
        check_instance(part, options_of(config, "scheme"), system)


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


def _blame(keys: tuple[str, ...], function: Callable[[Any], Any], argument: Any) -> Any:
    try:
        return function(argument)
    except InputError as error:
        raise ConflictError.of(Conflict(keys, text) for text in error.problems) from error


def _unused(config: Config, scheme: type[Scheme]) -> frozenset[str]:
    unused = set() if scheme.uses is None else set(LINK.difference(scheme.uses))
    unused |= {key for key, mark in ONLY_IF.items() if not mark.applies(getattr(config, mark.key))}
    return _shared(frozenset(unused))


@functools.cache
def _shared(keys: frozenset[str]) -> frozenset[str]:
    """One object for equal sets, since a sweep holds one per run."""
    return keys


def _effective(config: Config, unused: frozenset[str], model_size: int) -> Config:
    """Resetting what is unused makes sure that one id can only mean one result."""
    default_sparsity = max(1, model_size // 400)
    sparsity = config.sparsity or default_sparsity
    values: dict[str, Any] = {
        "sparsity": sparsity,
        "measurements": config.measurements or 10 * sparsity,
    }
    defaults = DEFAULTS | {"sparsity": default_sparsity, "measurements": 10 * default_sparsity}
    values |= {key: defaults[key] for key in unused}
    values |= {f"{key}_options": {} for key in unused.intersection(KINDS)}
    return BaseModel.model_copy(config, update=values)  # unchecked: what is derived has no limit


def _checked_options(config: Config) -> tuple[dict[str, dict[str, Any]], list[Conflict]]:
    """The options of each part, and what is wrong with them."""
    options = {}
    found: list[Conflict] = []
    for key in KINDS:
        try:
            options[key] = options_of(config, key)
        except InputError as error:
            found += (Conflict((key,), text) for text in error.problems)
    return options, found
