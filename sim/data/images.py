"""Examples from a folder with one folder of images for each class, perhaps in train/ and test/."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim.data.reading import Examples, check_size
from sim.errors import InputError

_TRAIN = ("train", "training")
_TEST = ("test", "testing", "val", "valid", "validation")  # the first that is there
_GREY = ("1", "L", "LA", "I", "I;16", "I;16B", "I;16L")
_TURNED = (5, 6, 7, 8)  # the EXIF orientations that swap the sides
_ORIENTATION = 0x0112


def folders_in(root: Path) -> list[Path]:
    """Those of the splits and of the classes. None, if `root` is a file."""
    if not root.is_dir():
        return []
    return [each for split in _split_folders(root) for each in (split, *_visible_folders(split))]


def splits_in(root: Path, shape: tuple[int, ...]) -> list[Examples]:
    """`shape` is (), or what to resize to: (height, width), perhaps after 1 or 3 channels."""
    if len(shape) == 1 or shape[:-2] not in ((), (1,), (3,)):
        raise InputError(
            f"dataset_options.shape = {list(shape)}: images take [height, width], or "
            "[channels, height, width] with 1 or 3 channels"
        )
    folders = _split_folders(root)
    listed = [_labelled_files(folder) for folder in folders]
    files = [file for each in listed for file in each]
    channels, *sides = _common_shape(root, files, shape)
    size = len(files) * channels * sides[0] * sides[1]
    check_size(f"at {sides[0]} × {sides[1]} (see dataset_options.shape) its images take", size)
    remarks = (f"folders: {', '.join(each.name for each in folders)}",) * (len(folders) > 1)
    splits = []
    for each in listed:
        inputs = np.empty((len(each), channels, *sides), np.uint8)
        for row, file in zip(inputs, each, strict=True):
            row[:] = _pixels(root, file, row.shape)
        splits.append(Examples(inputs, np.array(list(each.values())), remarks=remarks))
    return splits


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "__MACOSX"))


def _visible_folders(folder: Path) -> list[Path]:
    return sorted(each for each in folder.iterdir() if not _is_hidden(each.name) and each.is_dir())


def _split_folders(root: Path) -> list[Path]:
    found = {folder.name.lower(): folder for folder in _visible_folders(root)}
    train, test = ([found[name] for name in names if name in found] for names in (_TRAIN, _TEST))
    # Among vehicles, train is a class.
    return [train[0], *test[:1]] if train and _visible_folders(train[0]) else [root]


def _labelled_files(folder: Path) -> dict[Path, str]:
    from torchvision.datasets.folder import is_image_file, make_dataset

    def wanted(path: str) -> bool:
        parts = Path(path).relative_to(folder).parts
        return is_image_file(path) and not any(map(_is_hidden, parts))

    names = [each.name for each in _visible_folders(folder)]
    if not names:
        raise InputError(f"{folder.name}/ must hold one folder of images for each class")
    classes = {name: index for index, name in enumerate(names)}
    found = make_dataset(folder, classes, is_valid_file=wanted, allow_empty=True)
    if empty := sorted(set(names) - {names[index] for _, index in found}):
        raise InputError(f"{folder.name}/{empty[0]}/ holds no image, such as a .png or .jpg file")
    return {Path(path): names[index] for path, index in found}


def _common_shape(root: Path, files: list[Path], shape: tuple[int, ...]) -> tuple[int, ...]:
    """From the files' headers alone."""
    first_of_size: dict[tuple[int, int], Path] = {}
    grey = True
    for file in files if len(shape) < 3 else ():
        with _opened(root, file) as image:
            turned = image.format != "PNG" and image.getexif().get(_ORIENTATION) in _TURNED
            first_of_size.setdefault(image.size if turned else image.size[::-1], file)
            grey &= image.mode in _GREY
    if len(first_of_size) > 1 and not shape:
        one, other, *_ = (
            f"{file.relative_to(root)} is {height} × {width}"
            for (height, width), file in first_of_size.items()
        )
        raise InputError(f"{one} and {other}: resize all, as by dataset_options.shape = [32, 32]")
    return shape if len(shape) == 3 else (1 if grey else 3, *(shape or next(iter(first_of_size))))


def _pixels(root: Path, file: Path, shape: tuple[int, ...]) -> NDArray[np.uint8]:
    from PIL import Image, ImageOps

    channels, height, width = shape
    with _opened(root, file) as stored:
        image = ImageOps.exif_transpose(stored)
        if image.mode.startswith("I"):  # 16 bits, which `convert` would clip
            image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        image = image.convert("L" if channels == 1 else "RGB")
        resized = image.resize((width, height), Image.Resampling.BILINEAR)
    return np.asarray(resized).reshape(height, width, channels).transpose(2, 0, 1)


@contextlib.contextmanager
def _opened(root: Path, file: Path) -> Iterator[Any]:
    from PIL import Image

    try:
        with Image.open(file) as image:
            yield image
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{file.relative_to(root)} is no sound image ({error})") from error
