"""From image files, of any depth and with any transparency, to bytes."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sim.data.account import Account
from sim.data.reading import Array
from sim.errors import InputError

_DEEP = ("I", "I;16", "I;16B", "I;16L", "F")
_GREY = ("1", "L", "LA", *_DEEP)
_TURNED = (5, 6, 7, 8)  # the EXIF orientations that swap the sides
_ORIENTATION = 0x0112
_MISTURNED = ("PNG", "TIFF")  # by earlier releases
_DARK = 1 / 16  # of white, as a camera of 12 bits gives in 16


def common_shape(root: Path, files: list[Path], shape: tuple[int, ...]) -> tuple[int, ...]:
    """(channels, height, width), from the headers of all but the images that lie on their side."""
    from PIL import ImageOps

    first_of_size: dict[tuple[int, int], Path] = {}
    grey = True
    for file in files if len(shape) < 3 else ():
        with _opened(root, file) as image:
            grey &= image.mode in _GREY or (image.format == "GIF" and _has_grey_palette(image))
            # Pillow's `size` is the upright one for some formats only.
            upright = ImageOps.exif_transpose(image) if not shape and _is_turned(image) else image
            first_of_size.setdefault(upright.size[::-1], file)
    if len(first_of_size) > 1 and not shape:
        one, other, *_ = (
            f"{file.relative_to(root)} is {height} × {width}"
            for (height, width), file in first_of_size.items()
        )
        raise InputError(f"{one} and {other}: resize all, as by dataset_options.shape = [32, 32]")
    return shape if len(shape) == 3 else (1 if grey else 3, *(shape or next(iter(first_of_size))))


def read_all(root: Path, files: list[Path], shape: tuple[int, ...], account: Account) -> Array:
    from PIL import Image, ImageOps

    channels, height, width = shape
    inputs = np.empty((len(files), *shape), np.uint8)
    factors: dict[str, float] = {}
    treated = Counter[str]()
    for row, file in zip(inputs, files, strict=True):
        with _opened(root, file) as stored:
            treated["have several frames, and the first is used"] += _has_frames(stored)
            if _is_turned(stored):
                treated["are turned upright, as their EXIF data say"] += 1
                account.corrections.update({"turned images"} if stored.format in _MISTURNED else ())
            image = ImageOps.exif_transpose(stored)
            if image.mode in _DEEP:
                factors = factors or _factors(root, files, account)
                factor = factors[image.mode[0]]
                scaled = np.asarray(image) * factor
                image = Image.fromarray((scaled.round() if factor > 1 else scaled).astype(np.uint8))
            if image.has_transparency_data and (flat := _on_a_ground(image)):
                image, ground = flat
                treated[f"have transparent parts, and are put on {ground}"] += 1
                account.corrections.add("transparent images")
            image = image.convert("L" if channels == 1 else "RGB")
            treated[f"are resized to {height} × {width}"] += image.size != (width, height)
            resized = image.resize((width, height), Image.Resampling.BILINEAR)
        row[:] = np.asarray(resized).reshape(height, width, channels).transpose(2, 0, 1)
    treated["are of one colour"] = int((np.ptp(inputs, axis=(2, 3)) == 0).all(axis=1).sum())
    for words, count in (+treated).items():
        account.note(f"images: {count:,} {words}")
    return inputs


def _is_turned(image: Any) -> bool:
    may_say = image.format != "PNG" or "exif" in image.info  # looking further decodes a whole PNG
    return may_say and image.getexif().get(_ORIENTATION) in _TURNED


def _has_grey_palette(image: Any) -> bool:
    return image.mode == "P" and not np.ptp(np.reshape(image.getpalette(), (-1, 3)), axis=1).any()


def _has_frames(image: Any) -> bool:
    return bool(getattr(image, "is_animated", False)) and image.format != "MPO"  # a camera's JPEG


def _on_a_ground(image: Any) -> tuple[Any, str] | None:
    """None if it is opaque. The ground is white, unless nothing would show on that."""
    from PIL import Image

    image = image.convert("RGBA")
    if image.getextrema()[3][0] == 255:
        return None
    for ground in ("white", "black"):
        flat = Image.alpha_composite(Image.new("RGBA", image.size, ground), image)
        if np.asarray(flat.convert("L")).min() < 255 or not image.getbbox():
            break
    return flat, ground


def _factors(root: Path, files: list[Path], account: Account) -> dict[str, float]:
    """What brings integers (I) and reals (F) to bytes. One factor serves a whole folder."""
    peaks: dict[str, float] = {}
    for file in files:
        with _opened(root, file) as image:
            values = np.asarray(image) if image.mode in _DEEP else None
        if values is not None:
            kind, least, greatest = image.mode[0], values.min(), values.max()
            if not 0 <= least <= greatest < 2**16:
                raise InputError(
                    f"{file.relative_to(root)} has values from {least:g} to {greatest:g}, which "
                    "are no pixels of up to 16 bits: save the images as arrays, in an .npz file"
                )
            peaks[kind] = max(peaks.get(kind, 0), float(greatest))
    factors = {}
    for kind, peak in peaks.items():
        white = 1 if peak <= 1 else 255 if peak < 256 else 2**16 - 1
        factors[kind] = {1: 255, 255: 1}.get(white, 1 / 256)
        account.note(f"images: values of more than 8 bits reach {peak:g}, so {white:,} is white")
        if kind == "F" or white <= 255:
            account.corrections.add("images of more than 8 bits")
        if 1 < peak < _DARK * white:
            account.doubt(
                f"its images reach only {peak:g} where {white:,} is white, so they are nearly "
                "black as bytes: save them as arrays, in an .npz file"
            )
    return factors


@contextlib.contextmanager
def _opened(root: Path, file: Path) -> Iterator[Any]:
    from PIL import Image, UnidentifiedImageError

    try:
        # Given a path, Pillow maps a grey TIFF into memory, and scrambles it if it is turned.
        with file.open("rb") as stream, Image.open(stream) as image:
            yield image
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        why = "its format is not known" if isinstance(error, UnidentifiedImageError) else error
        raise InputError(f"{file.relative_to(root)} cannot be read as an image ({why})") from error
