"""The data sets that torchvision can download: their files, and how to decode them."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from sim.data.assemble import Split
from sim.data.dataset import DataInfo
from sim.errors import InputError


class File(NamedTuple):
    """A file as it is once unpacked."""

    name: str
    md5: str | None  # None where only the archive's is published, which a download verifies
    size: int | None = None


@dataclass(frozen=True)
class DatasetFiles:
    name: str
    torchvision_class: str
    folder: str  # where torchvision keeps the files, below its root
    train: tuple[File, ...]
    test: tuple[File, ...]
    decode: Callable[[Sequence[bytes]], Split]  # is given verified files only
    info: DataInfo
    archive: str | None = None  # a tar file that holds all the files
    split: str | None = None  # which of several sets torchvision is asked for

    @property
    def command(self) -> str:
        """What fetches it."""
        option = f" --set dataset_options.split={self.split}" if self.split else ""
        return f"`airsweep data {self.name}{option}`"

    @property
    def files(self) -> tuple[File, ...]:
        return self.train + self.test


def _decode_idx(contents: Sequence[bytes]) -> Split:
    images, labels = contents
    return (
        np.frombuffer(images, np.uint8, offset=16).reshape(-1, 1, 28, 28),
        np.frombuffer(labels, np.uint8, offset=8),
    )


def _decode_cifar(contents: Sequence[bytes]) -> Split:
    # Pickles from Python 2. A row holds the red plane, then the green, then the blue.
    batches = [pickle.loads(content, encoding="latin1") for content in contents]
    return (
        np.concatenate([batch["data"] for batch in batches]).reshape(-1, 3, 32, 32),
        np.concatenate([batch.get("labels") or batch["fine_labels"] for batch in batches]),
    )


def _idx_pair(
    prefix: str, count: int, images_md5: str | None = None, labels_md5: str | None = None
) -> tuple[File, File]:
    return (
        File(f"{prefix}-images-idx3-ubyte", images_md5, 16 + count * 28 * 28),
        File(f"{prefix}-labels-idx1-ubyte", labels_md5, 8 + count),
    )


_MNIST = DatasetFiles(
    "mnist",
    "MNIST",
    "MNIST/raw",
    _idx_pair(
        "train", 60_000, "6bbc9ace898e44ae57da46a324031adb", "a25bea736e30d166cdddb491f175f624"
    ),
    _idx_pair(
        "t10k", 10_000, "2646ac647ad5339dbf082846283269ea", "27ae3e4e09519cfbb04c329615203637"
    ),
    _decode_idx,
    DataInfo(
        (1, 28, 28), (5923, 6742, 5958, 6131, 5842, 5421, 5918, 6265, 5851, 5949), 70_000 * 28 * 28
    ),
)
_FASHION_MNIST = DatasetFiles(
    "fashion-mnist",
    "FashionMNIST",
    "FashionMNIST/raw",
    _idx_pair(
        "train", 60_000, "f4a8712d7a061bf5bd6d2ca38dc4d50a", "9018921c3c673c538a1fc5bad174d6f9"
    ),
    _idx_pair(
        "t10k", 10_000, "8181f5470baa50b63fa0f6fddb340f0a", "15d484375f8d13e6eb1aabb0c3f46965"
    ),
    _decode_idx,
    DataInfo((1, 28, 28), (6000,) * 10, 70_000 * 28 * 28),
)
_CIFAR10 = DatasetFiles(
    "cifar10",
    "CIFAR10",
    "cifar-10-batches-py",
    (
        File("data_batch_1", "c99cafc152244af753f735de768cd75f"),
        File("data_batch_2", "d4bba439e000b95fd0a9bffe97cbabec"),
        File("data_batch_3", "54ebc095f3ab1f0389bbae665268c751"),
        File("data_batch_4", "634d18415352ddfa80567beed471001a"),
        File("data_batch_5", "482c414d41f54cd18b22e5b47cb7c3cb"),
    ),
    (File("test_batch", "40351d587109b95175f43aff81a1287e"),),
    _decode_cifar,
    DataInfo((3, 32, 32), (5000,) * 10, 60_000 * 3 * 32 * 32),
    archive="cifar-10-python.tar.gz",
)
_CIFAR100 = DatasetFiles(
    "cifar100",
    "CIFAR100",
    "cifar-100-python",
    (File("train", "16019d7e3df5f24257cddd939b257f8d"),),
    (File("test", "f0ef6b0ae62326f3e7ffdfab6717acfc"),),
    _decode_cifar,
    DataInfo((3, 32, 32), (500,) * 100, 60_000 * 3 * 32 * 32),
    archive="cifar-100-python.tar.gz",
)


def _emnist(split: str, classes: int, train: int, test: int) -> DatasetFiles:
    def decode(contents: Sequence[bytes]) -> Split:
        images, labels = _decode_idx(contents)
        labels = labels - np.uint8(split == "letters")  # which count from 1
        headers = [int.from_bytes(content[:4]) for content in contents]
        if headers != [0x803, 0x801] or labels.max() != classes - 1:
            raise InputError(f"the files of emnist-{split} are damaged: remove them")
        return images.swapaxes(2, 3), labels  # they are stored column by column

    info = DataInfo(
        (1, 28, 28),
        (train // classes,) * classes,
        (train + test) * 28 * 28,
        counts_are_exact=not split.startswith("by"),
    )
    files = _idx_pair(f"emnist-{split}-train", train), _idx_pair(f"emnist-{split}-test", test)
    return DatasetFiles("emnist", "EMNIST", "EMNIST/raw", *files, decode, info, split=split)


_EMNIST = (
    _emnist("balanced", 47, 112_800, 18_800),
    _emnist("byclass", 62, 697_932, 116_323),
    _emnist("bymerge", 47, 697_932, 116_323),
    _emnist("letters", 26, 124_800, 20_800),
    _emnist("digits", 10, 240_000, 40_000),
    _emnist("mnist", 10, 60_000, 10_000),
)
OFFICIAL = {source.name: source for source in (_MNIST, _FASHION_MNIST, _CIFAR10, _CIFAR100)}
OFFICIAL |= {f"emnist-{source.split}": source for source in _EMNIST}


# The built-in values of `dataset`. Their keyword-only arguments are its options.
def mnist() -> DatasetFiles:
    return OFFICIAL["mnist"]


def mnist_mini() -> Path:
    return Path(__file__).with_name("mnist-mini.npz")


def fashion_mnist() -> DatasetFiles:
    return OFFICIAL["fashion-mnist"]


def cifar10() -> DatasetFiles:
    return OFFICIAL["cifar10"]


def cifar100() -> DatasetFiles:
    return OFFICIAL["cifar100"]


def emnist(
    *, split: Literal["balanced", "byclass", "bymerge", "letters", "digits", "mnist"] = "balanced"
) -> DatasetFiles:
    return OFFICIAL[f"emnist-{split}"]
