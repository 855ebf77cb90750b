"""Files as MATLAB writes them, which is not how SciPy does."""

import os
import re
import signal
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from sim.data import reading
from sim.data.array_files import pick, read_arrays
from sim.data.isolated import isolated
from sim.errors import InputError, InputWarning
from tests.sim.data.formats import load
from tests.sim.data.matlab_files import SAVERS, Object, version_5

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(2, (20, 6)).astype(float)
Y = np.arange(20.0)[:, None] % 2
SCIPYS = Path(scipy.io.__file__).parent / "matlab/tests/data"  # from MATLAB 4.2 to 8


@pytest.fixture(params=["v7", "v7.3"])
def save(request, tmp_path):
    def save(name="a.mat", **variables):
        SAVERS[request.param](tmp_path / name, variables)
        return tmp_path / name

    return save


def test_the_class_says_what_is_a_pixel_and_not_the_packing(tmp_path):
    def loaded(x, **options):
        (path := tmp_path / "a.mat").write_bytes(version_5({"X": x, "y": Y}))
        return load(path, test="a.mat", **options)

    assert scipy.io.loadmat(loaded(COUNTS) and tmp_path / "a.mat")["X"].dtype == np.uint8
    np.testing.assert_array_equal(loaded(COUNTS).train_inputs, COUNTS.astype("f4"), strict=True)
    assert loaded(list(COUNTS[:, None])).train_inputs.dtype == np.float32
    assert loaded(COUNTS).corrections and not loaded(COUNTS.astype("u1")).corrections
    for pixels in (loaded(COUNTS.astype("u1")), loaded(COUNTS, pixels=True)):
        np.testing.assert_array_equal(pixels.train_inputs, COUNTS.astype("u1"), strict=True)
    with pytest.raises(InputError, match="must be whole, from 0 to 255"):
        loaded(COUNTS - 1, pixels=True)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_square_split_has_its_examples_where_the_other_has(save, turn):
    splits = {"xtrain": COUNTS[6:], "ytrain": Y[6:], "xtest": COUNTS[:6], "ytest": Y[:6]}
    found = load(save(**{name: turn(array) for name, array in splits.items()}))
    assert np.array_equal(found.test_inputs, COUNTS[:6])


def test_whole_complex_numbers_keep_their_imaginary_parts(save):
    channel = COUNTS + 1j * COUNTS[::-1]
    arrays = read_arrays(save(H=channel, links=[channel, COUNTS]))
    assert np.array_equal(arrays["H"], channel) and np.array_equal(arrays["links"][0], channel)


@pytest.mark.parametrize("shape", [(12, 8), (3, 12, 8), (12, 8, 3)])
def test_images_that_were_flattened_by_columns(save, shape):
    ramp = np.arange(12)[:, None, None] + np.arange(8)[:, None] / 8 + np.arange(3) / 64
    image = ramp[..., : 1 if len(shape) == 2 else 3]  # height, width, channels
    path = save(X=image.ravel("F") + Y, y=Y)
    with pytest.warns(InputWarning, match="much smoother if they are filled column by column"):
        load(path, shape=shape)
    found = load(path, shape=shape, order="columns", test="a.mat").train_inputs[0]
    assert np.array_equal(found, image.transpose(2, 0, 1))


def test_square_images_may_be_transposed_and_others_that_look_right_are(save):
    with pytest.warns(InputWarning, match="may be transposed"):
        load(save(X=np.arange(16.0) + Y, y=Y), shape=(4, 4))
    with warnings.catch_warnings(action="error"):
        load(save(X=np.arange(96.0) // 8 + Y, y=Y), shape=(12, 8))


def test_a_char_matrix_has_a_text_in_each_row(save):
    data = load(save(X=COUNTS, y=np.array(["gnu", "bär"] * 10)))
    assert data.class_names == ("bär", "gnu") and list(np.bincount(data.train_labels)) == [8, 8]


@pytest.mark.parametrize("kind", ["categorical", "string"])
def test_an_object_is_never_taken_for_its_handle(save, kind):
    with pytest.raises(InputError, match=rf"y is a MATLAB {kind}, .* use cellstr\(y\)"):
        load(save(X=COUNTS[:6], y=Object(kind)))
    data = load(save(note=Object(kind), X=COUNTS, y=Y))
    assert "arrays: X, y; not used: note" in data.remarks


def test_one_entry_of_an_uneven_cell_can_be_chosen(save):
    small, large = (RNG.normal(size=(m, 4)) + 1j for m in (8, 16))
    arrays = read_arrays(save(H=large, sizes=[small, large], even=[small, 2 * small]))
    assert sorted(arrays) == ["H", "even", "sizes{1}", "sizes{2}"]
    assert np.array_equal(pick(arrays, "sizes{2}"), large)
    assert np.array_equal(pick(arrays, "even{2}"), 2 * small)
    with pytest.raises(InputError, match=re.escape("choose one, as sizes{1}")):
        pick(arrays, "sizes")
    with pytest.raises(InputError, match=re.escape("joined, as vertcat(X{:})")):
        load(save(X=[COUNTS[:5], COUNTS[5:]], y=Y))


@pytest.mark.parametrize(
    ("x", "y", "options"),
    [("X", "y", {}), ("Xtrain", "ytrain", {}), ("Xtrain", "ytrain", {"inputs": "Xtrain"})],
)
def test_a_test_file_has_names_of_its_own(save, x, y, options):
    save("held.mat", Xtest=COUNTS[15:], ytest=Y[15:])
    data = load(save(**{x: COUNTS[:15], y: Y[:15]}), test="held.mat", **options)
    assert np.array_equal(data.train_inputs, COUNTS[:15])
    assert np.array_equal(data.test_inputs, COUNTS[15:])
    assert "held.mat: 5 labels: 5 examples" in data.remarks


def test_test_arrays_that_are_not_used_get_a_warning(save):
    with pytest.warns(InputWarning, match="its test arrays are not used"):
        load(save(X=COUNTS, y=Y, Xtest=COUNTS, ytest=Y))


def test_the_limit_counts_what_cells_hold(save, monkeypatch):
    path = save(X=[np.zeros((100, 100))] * 20, y=Y)
    monkeypatch.setattr(reading, "LARGEST_DATA", 10**6)
    with pytest.raises(InputError, match="the limit is"):
        load(path)


def test_a_cell_of_version_73_past_the_limit_is_refused_by_its_headers(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_dataset("#refs#/a", (2**20, 2**11), float, chunks=True)
    with pytest.raises(InputError, match=r"take 16\.00 GiB"):
        load(tmp_path / "a.mat")


@pytest.mark.slow
@pytest.mark.skipif(not SCIPYS.is_dir(), reason="this SciPy comes without its test files")
def test_no_sound_file_of_a_real_matlab_is_called_damaged():
    read = {path.stem: read_arrays(path) for path in SCIPYS.glob("test*_[4-8][._]*.mat")}
    ramps = [x["testdouble"] for name, x in read.items() if name.startswith("testdouble")]
    assert len(read) > 70 and np.allclose(ramps, np.arange(9) * np.pi / 4)
    matrices = [x["testmatrix"] for name, x in read.items() if name.startswith("testmatrix")]
    assert {each.dtype.name for each in matrices} == {"float64"}


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a file is read in this process")
def test_a_library_that_crashes_or_takes_too_much_gives_an_error():
    with pytest.raises(InputError, match="crash or hang"):
        isolated(lambda: os.kill(os.getpid(), signal.SIGSEGV), 2**30, 10)
    with pytest.raises(MemoryError):
        isolated(lambda: np.ones(2**28), 2**27, 10)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the file is read in this process")
def test_a_reserved_type_of_element_which_crashes_scipy_gives_an_error(tmp_path):
    content = bytearray(version_5({"X": COUNTS, "y": Y}, compress=False))
    assert content[176] == 2  # the type of X's values: bytes
    content[176] = 10
    (path := tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        load(path)
