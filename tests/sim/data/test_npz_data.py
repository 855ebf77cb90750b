"""A user's own arrays."""

import hashlib

import numpy as np
import pytest

from sim.data import conventions, describe, load_dataset
from sim.errors import InputError, InputWarning

RNG = np.random.default_rng(0)
COLOUR = RNG.integers(0, 256, (6, 3, 5, 7), np.uint8)
GREY = COLOUR[:, :1]
REAL = RNG.normal(size=(6, 11)).astype(np.float32)
LABELS = np.array([2, 0, 1, 1, 0, 1])


@pytest.fixture
def save(tmp_path):
    def save(x=GREY, y=LABELS, writer=np.savez, **replaced):
        arrays = {"x_train": x, "y_train": y, "x_test": x[:3], "y_test": y[:3]} | replaced
        path = tmp_path / "mes données.npz"
        writer(path, **{name: array for name, array in arrays.items() if array is not None})
        return str(path)

    return save


def checksum(inputs):
    """As CONTRIBUTING.md defines it."""
    parts = [
        f"{array.dtype} {' '.join(map(str, array.shape))}\n".encode() + array.tobytes()
        for array in (inputs, LABELS, inputs[:3], LABELS[:3])
    ]
    return hashlib.sha256(b"".join(parts)).hexdigest()


INPUTS = {
    "no channel axis": (GREY[:, 0], GREY),
    "grey last": (GREY.transpose(0, 2, 3, 1), GREY),
    "colour first": (COLOUR, COLOUR),
    "colour last": (COLOUR.transpose(0, 2, 3, 1), COLOUR),
    "fortran order": (np.asfortranarray(COLOUR), COLOUR),
    "pixels as int64": (COLOUR.astype(np.int64), COLOUR),
    "flat pixels": (GREY.reshape(6, -1), GREY.reshape(6, -1)),
    "float64": (REAL.astype(np.float64), REAL),
    "big-endian": (REAL.astype(">f4"), REAL),
    "one feature": (REAL[:, 0], REAL[:, :1]),
    "float images": (COLOUR.astype(np.float16), COLOUR.astype(np.float32)),
    "counts": (np.arange(12).reshape(6, 2), np.arange(12, dtype=np.float32).reshape(6, 2)),
    "flags": (REAL > 0, (REAL > 0).astype(np.float32)),
    "flags as bytes": ((GREY > 99).astype(np.uint8), (GREY > 99).astype(np.float32)),
    "many channels first": (np.ones((6, 16, 8, 8)), np.ones((6, 16, 8, 8), np.float32)),
    "many channels last": (np.ones((6, 8, 8, 16)), np.ones((6, 16, 8, 8), np.float32)),
}


@pytest.mark.parametrize(("stored", "expected"), INPUTS.values(), ids=INPUTS)
def test_inputs_as_people_save_them(save, stored, expected):
    path = save(stored)
    dataset = load_dataset(path)
    np.testing.assert_array_equal(dataset.train_inputs, expected, strict=True)
    assert dataset.train_inputs.flags.c_contiguous
    assert dataset.checksum == checksum(expected)
    assert describe(path).input_shape == expected.shape[1:]


STORED_LABELS = {
    "floats": LABELS.astype(np.float32),
    "a column": LABELS[:, None].astype(np.uint8),
    "from 1": LABELS + 1,
    "with gaps": LABELS * 10**12 - 1,
    "one-hot": np.eye(3)[LABELS],
    "text": np.array(["ant", "bee", "cat"])[LABELS],
    "bytes": np.array([b"ant", b"bee", b"cat"])[LABELS],
}


@pytest.mark.parametrize("stored", STORED_LABELS.values(), ids=STORED_LABELS)
def test_labels_as_people_save_them(save, stored):
    path = save(y=stored, writer=np.savez_compressed)
    dataset = load_dataset(path)
    np.testing.assert_array_equal(dataset.train_labels, LABELS, strict=True)
    assert (dataset.classes, dataset.checksum) == (3, checksum(GREY))
    assert describe(path).class_counts == (2, 3, 1)


def test_capital_names_a_row_of_labels_and_other_arrays(save):
    path = save(x_train=None, X_train=GREY, y_train=LABELS[None], notes=np.array([{}]))
    assert load_dataset(path).checksum == checksum(GREY)


def test_a_rewritten_file_is_described_anew(save):
    assert describe(save()).input_shape == (1, 5, 7)
    assert describe(save(REAL)).input_shape == (11,)


NAN = np.where(np.arange(6)[:, None] == 4, np.nan, REAL)
BAD = [
    ({"x_test": None}, "has no x_test; it holds x_train, y_train, y_test"),
    ({"y_train": LABELS[:5]}, "each example needs one label"),
    ({"y_train": np.array(1)}, "each example needs one label"),
    ({"x_test": COLOUR[:3]}, "examples must be alike"),
    ({"x_test": GREY[:0], "y_test": LABELS[:0]}, "x_test has the shape (0, 1, 5, 7)"),
    ({"x": COLOUR[:, None]}, "must hold feature vectors or images"),
    ({"x": REAL.astype(complex)}, "inputs must be real numbers"),
    ({"x": REAL.astype(object)}, "only a pickle can load"),
    ({"x": NAN}, "x_train[4] holds NaN"),
    ({"x": REAL.astype(float) * 1e300}, "too large for float32"),
    ({"x_test": GREY[:3] / 255}, "only one of them would be divided by 255"),
    ({"y": LABELS + 0.5}, "y_train[0] = 2.5: a class must be a whole number"),
    ({"y": LABELS * 0}, "one class"),
    ({"y": REAL}, "list of labels, or one-hot rows"),
    ({"y": np.zeros((6, 0))}, "list of labels, or one-hot rows"),
    ({"y_test": np.array([0, 1, 7])}, "y_test has the label 7, which y_train has not"),
    ({"y_test": np.array(["0", "1", "2"])}, "holds text and the other numbers"),
]


@pytest.mark.parametrize(("arrays", "words"), BAD, ids=[words for _, words in BAD])
def test_bad_arrays_are_named(save, arrays, words):
    path = save(**arrays)
    with pytest.raises(InputError) as caught:
        load_dataset(path)
    assert str(caught.value).startswith(f"{path}: ")
    assert words in str(caught.value)


@pytest.mark.parametrize("read", [describe, load_dataset])
def test_bad_files_are_named(save, tmp_path, read):
    save()
    whole = (tmp_path / "mes données.npz").read_bytes()
    damaged = {
        "truncated or damaged": whole[:-30],
        "a web page": b"<!doctype html>",
        "empty": b"",
        "not a file that numpy.savez wrote": b"\x93NUMPY",
    }
    for words, content in damaged.items():
        (tmp_path / "bad.npz").write_bytes(content)
        with pytest.raises(InputError, match=f"bad.npz: is {words}"):
            read(str(tmp_path / "bad.npz"))


@pytest.mark.parametrize("writer", [np.savez, np.savez_compressed])
def test_a_flipped_byte_is_refused_or_harmless(save, tmp_path, writer):
    save(writer=writer)
    whole = (tmp_path / "mes données.npz").read_bytes()
    for index in np.random.default_rng(0).choice(len(whole), 150, replace=False):
        (tmp_path / "bad.npz").write_bytes(
            whole[:index] + bytes([whole[index] ^ 0x21]) + whole[index + 1 :]
        )
        try:
            assert load_dataset(str(tmp_path / "bad.npz")).checksum == checksum(GREY)
        except InputError as error:
            assert "bad.npz: " in str(error)


UNIT = RNG.random((40, 12, 12))


@pytest.mark.parametrize(
    ("train", "test"),
    [
        (UNIT, 255 * UNIT),
        (255 * UNIT, UNIT[:2]),
        ((255 * UNIT).astype("u1"), UNIT.round().astype("u1")),
    ],
)
def test_a_split_that_was_not_divided_by_255_is_refused(save, train, test):
    labels = np.arange(40) % 2
    with pytest.raises(InputError, match="training and test inputs are on different scales"):
        load_dataset(save(train, labels, x_test=test, y_test=labels[: len(test)]))


@pytest.mark.parametrize("test", [2 * UNIT - 1, (UNIT - 0.13) / 0.31, UNIT + 3])
def test_a_smaller_difference_of_scale_gets_a_warning(save, test):
    labels = np.arange(40) % 2
    with pytest.warns(InputWarning, match="different scales"):
        load_dataset(save(UNIT, labels, x_test=test, y_test=labels))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("draw", ["standard_normal", "standard_cauchy", "standard_exponential"])
@pytest.mark.parametrize("features", [1, 3, 50])
def test_splits_of_one_source_pass_whatever_their_outliers(draw, features):
    rng = np.random.default_rng(0)
    for size in (1, 2, 10, 100) * 25:
        train, test = (getattr(rng, draw)((count, features)) for count in (200, size))
        assert conventions.inputs(train, test)[1].shape == test.shape
