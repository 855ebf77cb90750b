"""Data sets, by name or from an .npz file."""

import os
from pathlib import Path

from sim.cache import cache_folder
from sim.data import npz
from sim.data.dataset import DataInfo, Dataset
from sim.data.files import is_complete, read_official
from sim.data.official import OFFICIAL
from sim.errors import InputError

_MINI = "mnist-mini"
_MINI_INFO = DataInfo((1, 28, 28), (1000,) * 10, 12_000 * 28 * 28)


def describe(name: str) -> DataInfo:
    """Shape and class counts. Only an .npz file is opened for this."""
    if name in OFFICIAL:
        return OFFICIAL[name].info
    if name == _MINI:
        return _MINI_INFO
    return npz.describe(_archive(name))


def load_dataset(name: str, data_dir: str | Path | None = None) -> Dataset:
    """The verified examples. Missing files of a named set are downloaded into `data_dir`."""
    if name in OFFICIAL:
        return read_official(OFFICIAL[name], data_folder(data_dir))
    if name == _MINI:
        return npz.load(Path(__file__).with_name("mnist-mini.npz"))
    return npz.load(_archive(name))


def needs_download(name: str, data_dir: str | Path | None = None) -> bool:
    """Whether `load_dataset` would use the network. Damaged files raise an InputError."""
    return name in OFFICIAL and not is_complete(OFFICIAL[name], data_folder(data_dir))


def data_folder(data_dir: str | Path | None = None) -> Path:
    """`data_dir`, else AIRSWEEP_DATA_DIR, else the user's cache folder."""
    chosen = data_dir or os.environ.get("AIRSWEEP_DATA_DIR") or cache_folder("data")
    if not chosen:
        raise InputError("there is no home folder to keep data sets in: name one with --data-dir")
    return Path(chosen).expanduser().absolute()


def _archive(name: str) -> Path:
    return Path(name).expanduser().absolute()
