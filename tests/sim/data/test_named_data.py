"""Finding, verifying and downloading the named sets.

Most tests use a stand-in with the real layout and a few examples, so that they are quick. The
last ones read the real Fashion-MNIST, and MNIST if AIRSWEEP_TEST_MNIST names its folder.
"""

import dataclasses
import functools
import gzip
import hashlib
import http.server
import io
import os
import pickle
import re
import struct
import tarfile
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from torchvision import datasets

import sim.data
from sim.data import DataName, data_folder, describe, load_dataset, needs_download
from sim.data.official import OFFICIAL, File, _emnist
from sim.errors import InputError

DEBIAN = Path("/usr/share/datasets/fashion-mnist")
IMAGES = np.random.default_rng(0).integers(0, 256, (12, 28, 28), np.uint8)
LABELS = np.arange(12, dtype=np.uint8) % 10
FIRST = "train-images-idx3-ubyte"
CIFARS = {"cifar10": datasets.CIFAR10, "cifar100": datasets.CIFAR100}


def md5(content):
    return hashlib.md5(content).hexdigest()


def idx(array):
    return struct.pack(f">{1 + array.ndim}I", 0x800 + array.ndim, *array.shape) + array.tobytes()


def idx_files(images):
    return {
        f"{prefix}-{kind}-ubyte": idx(array[part])
        for prefix, part in (("train", slice(10)), ("t10k", slice(10, None)))
        for kind, array in (("images-idx3", images), ("labels-idx1", LABELS))
    }


MNIST = idx_files(IMAGES)
FASHION = idx_files(255 - IMAGES)
ZIPPED = {f"{name}.gz": gzip.compress(content) for name, content in MNIST.items()}


def put(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def stand_in(monkeypatch, name, files):
    source = OFFICIAL[name]
    train, test = (
        tuple(File(f.name, md5(files[f.name]), f.size and len(files[f.name])) for f in part)
        for part in (source.train, source.test)
    )
    monkeypatch.setitem(OFFICIAL, name, dataclasses.replace(source, train=train, test=test))


@pytest.fixture(autouse=True)
def served(tmp_path_factory, monkeypatch):
    """The folder of a loopback server, which every one of torchvision's addresses leads to."""

    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    folder = tmp_path_factory.mktemp("served")
    handler = functools.partial(Quiet, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        url = f"http://127.0.0.1:{server.server_port}/"
        monkeypatch.setenv("no_proxy", "*")
        for source in (datasets.MNIST, datasets.FashionMNIST):
            monkeypatch.setattr(source, "mirrors", [f"{url}gone/", url])
        for source in (datasets.CIFAR10, datasets.CIFAR100, datasets.EMNIST):
            monkeypatch.setattr(source, "url", url + source.url.rpartition("/")[2])
        threading.Thread(target=server.serve_forever, args=(0.005,)).start()
        yield folder
        server.shutdown()


@pytest.fixture
def small(monkeypatch):
    stand_in(monkeypatch, "mnist", MNIST)
    stand_in(monkeypatch, "fashion-mnist", FASHION)
    monkeypatch.setattr(datasets.MNIST, "resources", [(n, md5(c)) for n, c in ZIPPED.items()])


def assert_is_small_mnist(dataset):
    assert np.array_equal(dataset.train_inputs, IMAGES[:10, None])
    assert np.array_equal(dataset.test_inputs, IMAGES[10:, None])
    assert [*dataset.train_labels, *dataset.test_labels] == list(LABELS)


@pytest.mark.parametrize("place", ["MNIST/raw", "MNIST", "mnist", "raw", "."])
@pytest.mark.parametrize(
    "files",
    [
        MNIST,
        ZIPPED,
        {name.removesuffix(".gz"): content for name, content in ZIPPED.items()},
        {f"{name}.gz": content for name, content in MNIST.items()},
        {name.replace("-idx", ".idx"): content for name, content in MNIST.items()},
    ],
    ids=["plain", "gzipped", "gzipped without .gz", "plain with .gz", "dotted"],
)
def test_files_are_found_and_nothing_is_written(small, tmp_path, place, files):
    put(tmp_path / "mes données" / place, files)
    before = contents(tmp_path)
    assert not needs_download("mnist", tmp_path / "mes données")
    assert_is_small_mnist(load_dataset("mnist", tmp_path / "mes données"))
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is empty"),
        (b"\n<!DOCTYPE html><title>403</title>", "is a web page"),
        (gzip.compress(b"<html>"), "is a web page"),
        (b"version https://git-lfs.github.com/spec/v1", "is a Git LFS pointer"),
        (MNIST[FIRST][:5000], "is truncated or is not mnist's"),
        (ZIPPED[f"{FIRST}.gz"][:-20], "is truncated"),
        (ZIPPED[f"{FIRST}.gz"][:-8] + bytes(8), "is truncated or damaged"),
        (MNIST[FIRST] + b"\n", "holds more than 7,856 bytes"),
        (idx(IMAGES[1:11]), "its content has the MD5 sum"),
    ],
    ids=range(9),
)
def test_a_bad_file_is_named_and_left_alone(small, served, tmp_path, content, words):
    put(served, ZIPPED)
    put(tmp_path, MNIST | {FIRST: content})
    before = contents(tmp_path)
    with pytest.raises(InputError) as caught:
        load_dataset("mnist", tmp_path)
    (message,) = caught.value.problems
    assert message.startswith(f"{tmp_path / FIRST} ")
    assert words in message
    assert contents(tmp_path) == before


def test_a_good_copy_makes_up_for_a_bad_one(small, tmp_path):
    put(tmp_path, ZIPPED | {FIRST: b"cut short"})
    assert_is_small_mnist(load_dataset("mnist", tmp_path))


def test_only_what_is_missing_is_added_by_a_download(small, served, tmp_path, capsys):
    put(served, ZIPPED)
    put(tmp_path, {FIRST: MNIST[FIRST]})
    assert needs_download("mnist", tmp_path)
    assert_is_small_mnist(load_dataset("mnist", tmp_path))
    assert {path.name for path in tmp_path.iterdir()} == {FIRST, "MNIST"}
    assert {path.name for path in (tmp_path / "MNIST/raw").iterdir()} == MNIST.keys() - {FIRST}
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("offered", [{}, dict.fromkeys(ZIPPED, b"<html>busy</html>")])
def test_a_failed_download_says_where_to_put_the_files(small, served, tmp_path, offered):
    put(served, offered)
    with pytest.raises(InputError, match="could not be downloaded") as caught:
        load_dataset("mnist", tmp_path)
    assert all(word in str(caught.value) for word in (*MNIST, f"{tmp_path}/MNIST/raw"))
    assert contents(tmp_path) == {}


def test_a_folder_that_cannot_be_written_is_named(small, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"cannot write to .*file/data"):
        load_dataset("mnist", tmp_path / "file/data")


def test_one_set_never_stands_in_for_another(small, served, tmp_path):
    put(tmp_path, FASHION)
    with pytest.raises(InputError, match=f"{FIRST} belongs to fashion-mnist, not mnist"):
        load_dataset("mnist", tmp_path)
    put(served, ZIPPED)
    assert_is_small_mnist(load_dataset("mnist", tmp_path))
    assert np.array_equal(load_dataset("fashion-mnist", tmp_path).test_inputs[0, 0], ~IMAGES[10])


def test_a_download_overwrites_nothing(small, served, tmp_path):
    put(served, ZIPPED)
    put(tmp_path / "MNIST/raw", FASHION)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="other files are in their place"):
        load_dataset("mnist", tmp_path)
    assert contents(tmp_path) == before


def test_several_may_fetch_at_once(small, served, tmp_path, monkeypatch):
    put(served, ZIPPED)
    together, publish = threading.Barrier(3, timeout=60), sim.data.download._publish
    monkeypatch.setattr(sim.data.download, "_publish", lambda *a: (together.wait(), publish(*a)))
    with ThreadPoolExecutor(3) as pool:
        for dataset in pool.map(load_dataset, ["mnist"] * 3, [tmp_path] * 3):
            assert_is_small_mnist(dataset)
    assert [path.name for path in tmp_path.iterdir()] == ["MNIST"]


def test_the_default_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    assert data_folder() == tmp_path / ".cache/airsweep/data"
    monkeypatch.setenv("XDG_CACHE_HOME", "/cache")
    assert data_folder() == Path("/cache/airsweep/data")
    monkeypatch.setenv("AIRSWEEP_DATA_DIR", "~/sets")
    assert data_folder() == tmp_path / "sets"
    assert data_folder("given") == Path.cwd() / "given"


@pytest.fixture
def cifar_archive(monkeypatch, request):
    """An archive in CIFAR's format, which torchvision too is told to accept."""
    name = getattr(request, "param", "cifar10")
    theirs, rng = CIFARS[name], np.random.default_rng(1)
    key = "labels" if name == "cifar10" else "fine_labels"
    files = {
        file: pickle.dumps({"data": rng.integers(0, 256, (2, 3072), np.uint8), key: [i, 9]}, 2)
        for i, (file, _) in enumerate(theirs.train_list + theirs.test_list)
    }
    stand_in(monkeypatch, name, files)
    listed = [[file, md5(content)] for file, content in files.items()]
    meta = files[theirs.meta["filename"]] = pickle.dumps({theirs.meta["key"]: list("abcdefghij")})
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        for file, content in files.items():
            member = tarfile.TarInfo(f"{theirs.base_folder}/{file}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    monkeypatch.setattr(theirs, "train_list", listed[:-1])
    monkeypatch.setattr(theirs, "test_list", listed[-1:])
    monkeypatch.setitem(theirs.meta, "md5", md5(meta))
    monkeypatch.setattr(theirs, "tgz_md5", md5(packed.getvalue()))
    return {theirs.filename: packed.getvalue()}


@pytest.mark.parametrize(("name", "theirs"), CIFARS.items())
def test_cifar_has_the_constants_of_torchvision(name, theirs):
    ours = OFFICIAL[name]
    assert [[file.name, file.md5] for file in ours.files] == theirs.train_list + theirs.test_list
    assert (ours.archive, ours.folder) == (theirs.filename, theirs.base_folder)


@pytest.mark.parametrize(
    ("cifar_archive", "name"), [(name, name) for name in CIFARS], indirect=["cifar_archive"]
)
def test_cifar_is_read_as_torchvision_reads_it(cifar_archive, name, served, tmp_path):
    put(served, cifar_archive)
    downloaded = load_dataset(name, tmp_path / "ours")
    theirs = CIFARS[name](tmp_path / "theirs", download=True)
    assert np.array_equal(downloaded.train_inputs.transpose(0, 2, 3, 1), theirs.data)
    assert list(downloaded.train_labels) == theirs.targets
    assert load_dataset(name, served).checksum == downloaded.checksum  # still packed


@pytest.mark.parametrize(("split", "first"), [("balanced", 0), ("letters", 1)])
def test_emnist_is_torchvisions_set_upright(served, tmp_path, monkeypatch, split, first):
    with zipfile.ZipFile(served / "gzip.zip", "w") as archive:
        for part in ("train", "test"):
            for kind, array in (("images-idx3", IMAGES), ("labels-idx1", LABELS + first)):
                name = f"gzip/emnist-{split}-{part}-{kind}-ubyte.gz"
                archive.writestr(name, gzip.compress(idx(array)))
    monkeypatch.setattr(datasets.EMNIST, "md5", md5((served / "gzip.zip").read_bytes()))
    monkeypatch.setitem(OFFICIAL, f"emnist-{split}", _emnist(split, 10, 12, 12))
    name = DataName("emnist", (("split", split),))
    ours, theirs = load_dataset(name, tmp_path), datasets.EMNIST(tmp_path, split)
    assert np.array_equal(ours.train_inputs[:, 0], theirs.data.mT)
    assert list(ours.train_labels + first) == theirs.targets.tolist()
    put(Path(theirs.raw_folder), {Path(theirs.labels_file).name: b"short"})
    with pytest.raises(InputError, match=f"is truncated.*dataset_options.split={split}"):
        load_dataset(name, tmp_path)


def test_emnists_splits_have_torchvisions_classes():
    for split, names in datasets.EMNIST.classes_split_dict.items():
        info = describe(DataName("emnist", (("split", split),)))
        assert len(info.class_counts) == len(set(names) - {"N/A"})


@pytest.mark.parametrize(("cut", "words"), [(20_000, "is truncated"), (0, "is a web page")])
def test_a_bad_cifar_archive_is_named_once(cifar_archive, tmp_path, cut, words):
    put(tmp_path, {name: content[:cut] or b"<html>" for name, content in cifar_archive.items()})
    with pytest.raises(InputError) as caught:
        load_dataset("cifar10", tmp_path)
    (message,) = caught.value.problems
    assert f"cifar-10-python.tar.gz {words}" in message


def test_an_unverified_pickle_is_not_opened(tmp_path):
    put(tmp_path, {"data_batch_1": pickle.dumps({"data": [], "labels": []})})
    with pytest.raises(InputError, match="is not cifar10's data_batch_1"):
        load_dataset("cifar10", tmp_path)


def assert_is_as_described(name, dataset):
    info = describe(name)
    assert info.input_shape == dataset.train_inputs.shape[1:] == dataset.test_inputs.shape[1:]
    assert info.class_counts == tuple(np.bincount(dataset.train_labels))
    assert info.nbytes == dataset.train_inputs.nbytes + dataset.test_inputs.nbytes


def test_mnist_mini_is_balanced_small_and_never_changes():
    dataset = load_dataset("mnist-mini")
    assert_is_as_described("mnist-mini", dataset)
    assert list(np.bincount(dataset.test_labels)) == [200] * 10
    assert list(dataset.train_labels[:10]) == [5, 0, 4, 1, 9, 2, 1, 3, 1, 4]  # as MNIST begins
    assert Path(sim.data.__file__).with_name("mnist-mini.npz").stat().st_size <= 2_000_000
    # Stored runs hold this value, and would be refused if it changed.
    assert dataset.checksum == "be6b02531d81ae33f929c3b26d502a9bdfc026a8385782d9d86797efffc11497"


@pytest.mark.skipif(not DEBIAN.is_dir(), reason="needs Debian's dataset-fashion-mnist")
def test_the_real_fashion_mnist():
    dataset = load_dataset("fashion-mnist", DEBIAN)
    assert_is_as_described("fashion-mnist", dataset)
    # The mean that is widely used to normalise it.
    assert dataset.train_inputs.mean() / 255 == pytest.approx(0.2860, abs=1e-4)


@pytest.mark.skipif("AIRSWEEP_TEST_MNIST" not in os.environ, reason="needs the real MNIST")
def test_the_documented_code_cuts_mnist_mini_from_the_real_mnist(tmp_path, monkeypatch):
    monkeypatch.setenv("AIRSWEEP_DATA_DIR", str(Path(os.environ["AIRSWEEP_TEST_MNIST"]).absolute()))
    page = (Path(__file__).parents[3] / "CONTRIBUTING.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    assert_is_as_described("mnist", load_dataset("mnist"))
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[-1], {})
    assert load_dataset("mnist-mini.npz").checksum == load_dataset("mnist-mini").checksum
