"""The bytes of .mat files as MATLAB itself lays them out, after MathWorks' "MAT-File Format"."""

import struct
import zlib

import h5py
import numpy as np
from scipy import sparse

from tests.helpers import save_as_matlab_73

TYPES = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 9, "i8": 12}
CLASSES = {"f8": 6, "f4": 7, "i1": 8, "u1": 9, "i2": 10, "u2": 11, "i4": 12, "u4": 13, "i8": 14}
CELL, CHAR, SPARSE, OPAQUE, MATRIX, COMPRESSED, COMPLEX = 1, 4, 5, 17, 14, 15, 0x800


class Object(str):
    """An instance of the class with this name, such as categorical."""


HANDLE = np.array([[0xDD000000], [2], [1], [1], [1], [1]], "u4")  # all that its variable holds


def packed(values):
    """MATLAB stores whole doubles in the smallest type that holds them."""
    if values.dtype == float:
        for kind in ("u1", "i2", "u2", "i4"):
            with np.errstate(invalid="ignore"):
                if np.array_equal(values.astype(kind), values):
                    return values.astype(kind)
    return values


def version_5(variables, compress=True, order="<"):
    def element(kind, content):
        if 0 < len(content) <= 4:
            return struct.pack(f"{order}I", len(content) << 16 | kind) + content.ljust(4, b"\0")
        return struct.pack(f"{order}II", kind, len(content)) + content + bytes(-len(content) % 8)

    def numbers(values, kind=None):
        values = np.asarray(values, kind)
        code = values.dtype.str[1:]
        return element(TYPES[code], values.astype(order + code).tobytes("F"))

    def matrix(name, value):
        def of(flags, shape, *content, entries=0):
            sides = numbers(shape, "i4") if shape else b""
            start = numbers([flags, entries], "u4") + sides + element(1, name.encode())
            return element(MATRIX, start + b"".join(content))

        if isinstance(value, Object):
            names = element(1, b"MCOS"), element(1, value.encode())
            return of(OPAQUE, (), *names, matrix("", HANDLE))
        if isinstance(value, list):
            return of(CELL, (len(value), 1), *(matrix("", each) for each in value))
        if sparse.issparse(value):
            parts = numbers(value.indices, "i4"), numbers(value.indptr, "i4")
            return of(SPARSE, value.shape, *parts, numbers(packed(value.data)), entries=value.nnz)
        value = np.array([value]) if isinstance(value, str) else value
        if value.dtype.kind == "U":
            return of(CHAR, letters(value).shape, numbers(letters(value)))
        parts = [value.real, value.imag] if np.iscomplexobj(value) else [value]
        flags = CLASSES[value.real.dtype.str[1:]] | COMPLEX * (len(parts) - 1)
        return of(flags, value.shape, *(numbers(packed(each)) for each in parts))

    def variable(name, value):
        content = zlib.compress(matrix(name, value)) if compress else matrix(name, value)
        return struct.pack(f"{order}II", COMPRESSED, len(content)) * compress + content

    header = b"MATLAB 5.0 MAT-file".ljust(116) + bytes(8) + struct.pack(f"{order}HH", 256, 0x4D49)
    return header + b"".join(variable(*each) for each in variables.items())


def letters(texts):
    """A char matrix: a row for each text, filled up with spaces."""
    width = max(map(len, texts))
    return np.array([[ord(letter) for letter in text.ljust(width)] for text in texts], "u2")


def version_4(variables, order="<"):
    def variable(name, value):
        value = packed(value.astype(float))
        precision = ["f8", "f4", "i4", "i2", "u2", "u1"].index(code := value.dtype.str[1:])
        kind = 1000 * (order == ">") + 10 * precision
        start = struct.pack(f"{order}5i", kind, *value.shape, 0, len(name) + 1)
        return start + name.encode() + b"\0" + value.astype(order + code).tobytes("F")

    return b"".join(variable(*each) for each in variables.items())


def save_version_73(path, variables, header=b"MATLAB 7.3 MAT-file"):
    def is_special(value):
        is_text = isinstance(value, np.ndarray) and value.dtype.kind == "U"
        return is_text or isinstance(value, Object) or sparse.issparse(value)

    save_as_matlab_73(path, **{k: v for k, v in variables.items() if not is_special(v)})
    with h5py.File(path, "r+") as file:
        for name, value in variables.items():
            if isinstance(value, Object):
                file[name], kind = HANDLE.T, value
                file[name].attrs["MATLAB_object_decode"] = np.int32(3)
            elif sparse.issparse(value):
                file[f"{name}/data"], kind = value.data, "double"
                file[f"{name}/ir"] = value.indices.astype("u8")
                file[f"{name}/jc"] = value.indptr.astype("u8")
                file[name].attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            elif is_special(value):
                file[name], kind = letters(value).T, "char"
            else:
                continue
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(header)


SAVERS = {
    "v6": lambda path, variables: path.write_bytes(version_5(variables, compress=False)),
    "v7": lambda path, variables: path.write_bytes(version_5(variables)),
    "v7 big-endian": lambda path, variables: path.write_bytes(version_5(variables, order=">")),
    "v7.3": save_version_73,
    "early v7.3": lambda path, x: save_version_73(path, x, b"MATLAB 7.0 MAT-file"),
}
