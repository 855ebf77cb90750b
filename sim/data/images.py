"""Examples from a folder with one folder of images for each class, perhaps in train/ and test/."""

import os
from collections import Counter
from pathlib import Path

import numpy as np

from sim.data import pixels
from sim.data.account import Account, some
from sim.data.reading import Examples, check_size
from sim.errors import InputError

_TRAIN = ("train", "training")
_TEST = ("test", "testing", "val", "valid", "validation")  # the first that is there
_LATER_ENDINGS = (".gif", ".pbm", ".pnm", ".jfif", ".jpe", ".jp2", ".tga", ".avif")
_NOTES = ("", ".txt", ".md", ".csv", ".json", ".xml", ".db", ".ini")  # plainly no images


def folders_in(root: Path) -> list[Path]:
    """Those of the splits and of the classes. None, if `root` is a file."""
    if not root.is_dir():
        return []
    return [each for split in _split_folders(root) for each in (split, *_visible_folders(split))]


def splits_in(root: Path, shape: tuple[int, ...], account: Account) -> list[Examples]:
    """`shape` is (), or what to resize to: (height, width), perhaps after 1 or 3 channels."""
    if len(shape) == 1 or shape[:-2] not in ((), (1,), (3,)):
        raise InputError(
            f"dataset_options.shape = {list(shape)}: images take [height, width], or "
            "[channels, height, width] with 1 or 3 channels"
        )
    folders = _split_folders(root)
    listed = [_labelled_files(folder) for folder in folders]
    files = [file for each in listed for file in each]
    _count_files(root, folders, files, account)
    _check_depth(folders[0], listed[0], account)
    channels, *sides = pixels.common_shape(root, files, shape)
    size = len(files) * channels * sides[0] * sides[1]
    check_size(f"at {sides[0]} × {sides[1]} (see dataset_options.shape) its images take", size)
    if len(folders) > 1:
        account.note(f"folders: {', '.join(each.name for each in folders)}")
    inputs = pixels.read_all(root, files, (channels, *sides), account)
    parts = np.split(inputs, [len(each) for each in listed[:-1]])
    return [Examples(x, np.array([*each.values()])) for x, each in zip(parts, listed, strict=True)]


def _count_files(root: Path, splits: list[Path], images: list[Path], account: Account) -> None:
    """By a walk of its own, in which every file that is no example needs a reason."""
    found, skipped, lost = 0, Counter[str](), Counter[str]()
    for folder, _, names in os.walk(root, followlinks=True):
        found += len(names)
        steps = Path(folder).relative_to(root).parts
        in_a_class = any(split in Path(folder).parents for split in splits)
        for name in names:
            ending = Path(name).suffix.lower()
            if any(map(_is_hidden, (*steps, name))):
                skipped["hidden"] += 1
            elif not in_a_class:
                skipped[f"in {steps[0]}/ and in no class" if steps else "in no class"] += 1
            elif not _is_image(name):
                skipped[why := f"that are {ending or 'bare'} files"] += 1
                lost[why] += ending not in _NOTES
    account.count(found, "files", len(images), skipped)
    for why, count in (+lost).items():
        account.doubt(f"{count:,} {why} are left out: if they are images, save them as PNG")
    if any(file.suffix.lower() in _LATER_ENDINGS for file in images):
        account.corrections.add("images that were passed over")


def _check_depth(split: Path, classes: dict[Path, str], account: Account) -> None:
    """Folders such as seg_train/ or client0/, which hold the real classes, look like classes."""
    below: dict[str, set[str]] = {name: set() for name in classes.values()}
    for file, name in classes.items():
        below[name].update(file.relative_to(split).parts[1:-1][:1])
    first, *others = below.values()
    if any(below.values()):
        account.note("images: those in a class's subfolders belong to that class")
    if len(first) > 1 and others and all(each == first for each in others):
        account.doubt(
            f"{some(list(below), 4)} are taken for the classes, but each holds the same folders "
            f"({some(sorted(first), 4)}). If those are the classes, name one outer folder as the "
            "dataset, and another as dataset_options.test"
        )


def _is_image(name: str) -> bool:
    from torchvision.datasets.folder import is_image_file

    return bool(is_image_file(name)) or name.lower().endswith(_LATER_ENDINGS)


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
    from torchvision.datasets.folder import make_dataset

    def wanted(path: str) -> bool:
        parts = Path(path).relative_to(folder).parts
        return _is_image(path) and not any(map(_is_hidden, parts))

    names = [each.name for each in _visible_folders(folder)]
    if not names:
        raise InputError(f"{folder.name}/ must hold one folder of images for each class")
    classes = {name: index for index, name in enumerate(names)}
    found = make_dataset(folder, classes, is_valid_file=wanted, allow_empty=True)
    if empty := sorted(set(names) - {names[index] for _, index in found}):
        raise InputError(
            f"{folder.name}/{empty[0]}/ holds no image, such as a .png or .jpg file: remove the "
            "folder, or add images"
        )
    return {Path(path): names[index] for path, index in found}
