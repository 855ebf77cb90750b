"""Data sets: by name, from the user's files, or from the user's code."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from sim.cache import cache_folder
from sim.data import own
from sim.data.array_files import per_version
from sim.data.dataset import DataInfo, Dataset
from sim.data.files import is_complete, read_official
from sim.data.official import DatasetFiles
from sim.data.reading import Reading, RegressionReading
from sim.errors import InputError, InputWarning
from sim.global_generators import GlobalGenerators
from sim.parameters.config import Config
from sim.parts.loading import Part, code_of, load_part

_MINI_INFO = DataInfo((1, 28, 28), (1000,) * 10, 12_000 * 28 * 28)


class DataName(NamedTuple):
    """The checked values of `dataset`, `dataset_options` and `task`."""

    name: str
    options: tuple[tuple[str, Any], ...] = ()
    task: str = "classification"

    @classmethod
    def of(cls, config: Config) -> "DataName":
        return cls(config.dataset, tuple(sorted(config.dataset_options.items())), config.task)

    @property
    def reading(self) -> type[Reading]:
        return RegressionReading if self.task == "regression" else Reading

    def __str__(self) -> str:
        return self.name


_LOADED: dict[DataName, Dataset] = {}
# Of what the user's code gave when it was first called, which is to plan.
_CHECKSUMS: WeakKeyDictionary[Part, dict[DataName, str]] = WeakKeyDictionary()


def describe(data: DataName | str) -> DataInfo:
    """Shape and class counts. Only the user's own data is read for this, once for each version."""
    name, part = _named(data)
    if not part.is_own and part.target is not Reading:
        info = _info_of_built_in(name, part)
        if bool(info.real_targets) != name.reading.real_targets:
            has = "real targets" if info.real_targets else "classes"
            task = "regression" if info.real_targets else "classification"
            raise InputError(f'dataset = {name.name!r} has {has}, so it needs task = "{task}"')
        return info
    if name in _LOADED:
        return _LOADED[name].info
    if part.target is not Reading:
        return _info_of_code(name, part)
    return _info_of_files(_path(name), name, own.version_beyond(_path(name), dict(name.options)))


def load_dataset(data: DataName | str, data_dir: str | Path | None = None) -> Dataset:
    """The verified examples. Missing files of a named set are downloaded into `data_dir`."""
    name, part = _named(data)
    if part.is_own:
        return _from_code(name, part)
    made = _made(name, part)
    if isinstance(made, DatasetFiles):
        return read_official(made, data_folder(data_dir))
    if isinstance(made, Reading):
        return own.read(_path(name), name.reading(**vars(made)))
    if isinstance(made, Dataset):
        return made
    return dataclasses.replace(own.read(made, Reading()), remarks=())


def is_kept_in_data_folder(data: DataName | str) -> bool:
    """Whether it is a named set that is downloaded on first use."""
    name, part = _named(data)
    return not part.is_own and isinstance(_made(name, part), DatasetFiles)


def needs_download(data: DataName | str, data_dir: str | Path | None = None) -> bool:
    """Whether `load_dataset` would use the network. Damaged files raise an InputError."""
    return is_kept_in_data_folder(data) and not is_complete(
        _made(*_named(data)), data_folder(data_dir)
    )


@contextlib.contextmanager
def use_loaded_dataset(name: DataName | None, dataset: Dataset | None) -> Iterator[None]:
    """Have `describe` go by examples that are loaded already, as a worker's are."""
    if name and dataset:
        _LOADED[name] = dataset
    try:
        yield
    finally:
        _LOADED.clear()


def data_folder(data_dir: str | Path | None = None) -> Path:
    """`data_dir`, else AIRSWEEP_DATA_DIR, else the user's cache folder."""
    chosen = data_dir or os.environ.get("AIRSWEEP_DATA_DIR") or cache_folder("data")
    if not chosen:
        raise InputError("there is no home folder to keep data sets in: name one with --data-dir")
    return Path(chosen).expanduser().absolute()


def _named(data: DataName | str) -> tuple[DataName, Part]:
    name = DataName(data) if isinstance(data, str) else data
    return name, load_part("dataset", name.name)


def _from_code(name: DataName, part: Part) -> Dataset:
    code = code_of("dataset", name.name)
    # A file that seeds them as it is imported keeps the examples that it has always made.
    is_seeded = code is None or code.moves_generators
    with (
        contextlib.nullcontext() if is_seeded else GlobalGenerators(0).in_use(),
        code.making_data() if code else contextlib.nullcontext(),
    ):
        dataset = own.from_code(part, part.check_options(dict(name.options)), name.reading())
    if _CHECKSUMS.setdefault(part, {}).setdefault(name, dataset.checksum) != dataset.checksum:
        message = (
            f"dataset = {part.label!r} gives other examples each time that it is called, so the "
            "data depend on what else the sweep has. Copy an array that is kept between calls "
            "before you change it, and seed a generator inside the function"
        )
        warnings.warn(message, InputWarning, stacklevel=1)
    return dataset


def _made(name: DataName, part: Part) -> Any:
    return part.bind(part.check_options(dict(name.options)))()


def _path(name: DataName) -> Path:
    return Path(name.name).expanduser().absolute()


@functools.cache
def _info_of_built_in(name: DataName, part: Part) -> DataInfo:
    source = _made(name, part)
    return source.info if isinstance(source, DatasetFiles | Dataset) else _MINI_INFO


@per_version
def _info_of_files(_path: Path, name: DataName, _version: object) -> DataInfo:
    return load_dataset(name).info


@functools.lru_cache(maxsize=256)
def _info_of_code(name: DataName, _version: Part) -> DataInfo:
    return load_dataset(name).info
