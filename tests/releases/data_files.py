"""The files of data, channels and updates that the sweeps in `study/` name."""

import numpy as np
from PIL import Image
from scipy.io import savemat

CLIENTS, ANTENNAS = 4, 8


def write_data_files(folder):
    rng = np.random.default_rng(0)
    # The shape that the fused engine trains, with a test set that is quick to evaluate.
    _write_images(folder / "digits.npz", rng, (28, 28), classes=10)
    _write_images(folder / "colours.npz", rng, (16, 16, 3), classes=4)

    labels = np.arange(120) % 3
    features = rng.normal(labels[:, None], [1, 2, 3, 4, 5], (120, 5)).round(3)
    savemat(folder / "features.mat", {"samples": features.T, "y": labels + 1})
    rows = [
        ",".join([*map(str, row), "abc"[label], f"phone{rng.integers(CLIENTS)}"])
        for row, label in zip(features, labels, strict=True)
    ]
    (folder / "table.csv").write_text("\n".join(["a,b,c,d,e,label,client", *rows]))
    # As a Russian spreadsheet exports them.
    exported = [row.replace(",", ";").replace(".", ",") for row in rows]
    for name, part in (("export.txt", exported[:90]), ("export-test.txt", exported[90:])):
        (folder / name).write_text("\n".join(["a;b;c;d;e;вид;phone", *part]), encoding="cp1251")

    for number in range(40):
        path = folder / "photos" / ("cats", "dogs")[number % 2] / f"{number}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(rng.integers(256, size=(8, 8, 3), dtype=np.uint8)).save(path)

    channels = rng.normal(size=(40, ANTENNAS, CLIENTS + 1, 2)) @ [1, 1j]
    np.savez(folder / "channels.npz", h=channels, axes="draw antenna client")
    savemat(folder / "measured.mat", {"H": channels.T})
    np.save(folder / "updates.npy", rng.normal(size=(3, CLIENTS, 301)))


def _write_images(path, rng, shape, classes):
    patterns = rng.integers(128, size=(classes, *shape))
    arrays = {}
    for split, count in (("train", 200), ("test", 40)):
        labels = np.arange(count) % classes
        images = patterns[labels] + rng.integers(128, size=(count, *shape))
        arrays |= {f"x_{split}": images.astype(np.uint8), f"y_{split}": labels}
    np.savez(path, **arrays)
