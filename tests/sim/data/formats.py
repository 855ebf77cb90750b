"""One data set in every format that airsweep reads. Each writer takes a path without its ending."""

import bz2
import gzip
import json
import lzma

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
from PIL import Image
from scipy import sparse

from sim.data import DataName, load_dataset
from tests.sim.data.matlab_files import SAVERS, version_4


def load(path, **options):
    return load_dataset(DataName(str(path), tuple(options.items())))


def written(path, ending, content):
    path = path.with_name(path.name + ending)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def lines(x, y, between=","):
    rows = ([*map(repr, row), str(label)] for row, label in zip(x.tolist(), y, strict=True))
    return "".join(between.join(row) + "\n" for row in rows)


def names(x):
    return [f"f{index}" for index in range(x.shape[1])]


def table(x, y, between=","):
    return between.join([*names(x), "label"]) + "\n" + lines(x, y, between)


def arff(x, y, is_sparse=False):
    def entries(row, label):
        pairs = [f"{index} {value!r}" for index, value in enumerate(row) if value]
        return "{" + ", ".join([*pairs, f"{len(row)} {label}"]) + "}\n"

    declared = "".join(f"@ATTRIBUTE\t'{name}' integer\n" for name in names(x))
    classes = ",".join(map(str, np.unique(y)))
    body = "".join(map(entries, x.tolist(), y)) if is_sparse else lines(x, y)
    return f"% made up\n@relation r\n\n{declared}@attribute kind {{{classes}}}\n@data\n{body}"


def libsvm(x, y, first=1):
    def line(row, label):
        pairs = (f"{i}:{value!r}" for i, value in enumerate(row, first) if value)
        return " ".join([f"{label:+}", *pairs]) + "\n"

    return "# made up\n" + "".join(map(line, x.tolist(), y))


def leaf(x, y, users=("u1", "u2", "u10")):
    parts = zip(users, np.array_split(x, len(users)), np.array_split(y, len(users)), strict=True)
    data = {user: {"x": a.tolist(), "y": b.tolist()} for user, a, b in parts}
    counts = [len(each["y"]) for each in data.values()]
    return json.dumps({"users": users, "num_samples": counts, "user_data": data})


def parquet(path, x, y):
    frame = pd.DataFrame(x, columns=names(x), index=np.arange(len(x)) ** 2)
    frame.assign(label=pd.Categorical(y)).to_parquet(path := written(path, ".parquet", b""))
    return path


def parquet_of_lists(path, x, y):
    path = written(path, ".parquet", b"")
    pyarrow.parquet.write_table(pa.table({"features": x.tolist(), "label": y}), path)
    return path


def npz(path, x, y):
    np.savez(path := written(path, ".npz", b""), x=x, y=y)
    return path


def matlab(save, change=np.asarray):
    def write(path, x, y):
        save(path := written(path, ".mat", b""), {"X": change(x), "y": 1.0 * y[:, None]})
        return path

    return write


def torch_dataset(path, x, y):
    code = f"""import torch
def load():
    return torch.utils.data.TensorDataset(torch.tensor({x.tolist()}), torch.tensor({y.tolist()}))
"""
    return f"{written(path, '.py', code)}:load"


def folder_of(path, images, labels, ending=".png"):
    for index, (image, label) in enumerate(zip(images, labels, strict=True)):
        (path / str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(path / str(label) / f"{index:05}{ending}")
    return f"{path}/"


def text(ending, words, pack=bytes):
    return lambda path, x, y: written(path, ending, pack(words(x, y).encode()))


WRITERS = {
    "npz": npz,
    **{name: matlab(save) for name, save in SAVERS.items()},
    "v4": matlab(lambda path, variables: path.write_bytes(version_4(variables))),
    "v4 big-endian": matlab(lambda path, variables: path.write_bytes(version_4(variables, ">"))),
    "v7 sparse": matlab(SAVERS["v7"], sparse.csc_array),
    "v7.3 sparse": matlab(SAVERS["v7.3"], sparse.csc_array),
    "csv": text(".csv", table),
    "data": text(".data", lambda x, y: table(x, y, "  ")),
    "csv.gz": text(".csv.gz", table, gzip.compress),
    "tsv.xz": text(".tsv.xz", lambda x, y: table(x, y, "\t"), lzma.compress),
    "parquet": parquet,
    "parquet of lists": parquet_of_lists,
    "arff": text(".arff", arff),
    "sparse arff": text(".arff.gz", lambda x, y: arff(x, y, True), gzip.compress),
    "libsvm": text(".txt", libsvm),
    "libsvm from 0": text(".bz2", lambda x, y: libsvm(x, y, 0), bz2.compress),
    "leaf": text(".json", leaf),
    "torch": torch_dataset,
}
