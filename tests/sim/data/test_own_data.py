"""Unsplit arrays, MATLAB's files, folders of images and the user's code."""

import re

import h5py
import numpy as np
import pytest
import torchvision
from PIL import Image
from scipy.io import savemat

from sim import Config, simulate
from sim.data import DataName, describe, load_dataset, use_loaded_dataset
from sim.errors import InputError
from sim.planning.prepare import prepare
from tests.helpers import save_as_matlab_73

RNG = np.random.default_rng(0)
IMAGES = RNG.integers(256, size=(15, 3, 5, 6), dtype=np.uint8)
VECTORS = RNG.normal(size=(15, 4)).astype(np.float32)
LABELS = np.arange(15) // 5
NAMES = np.array(["ant", "bee", "cat"])
IDS = np.array([30, 10, 20] * 5)


def load(path, **options):
    return load_dataset(DataName(str(path), tuple(options.items())))


@pytest.fixture
def clean(tmp_path):
    def clean(inputs, **more):
        np.savez(tmp_path / "clean.npz", X=inputs, y=LABELS, **more)
        return load(tmp_path / "clean.npz")

    return clean


def test_unsplit_arrays_are_split_by_class_and_for_good(clean):
    data = clean(np.arange(15.0), clients=IDS)
    train, test = (each[:, 0].astype(int) for each in (data.train_inputs, data.test_inputs))
    assert list(LABELS[test]) == list(data.test_labels) == [0, 1, 2]
    assert sorted([*train, *test]) == list(range(15))
    assert list(data.client_ids) == list(IDS[train] // 10 - 1)
    assert list(test) == [2, 9, 14]  # stored runs would be refused if these changed


def test_an_image_is_not_folded_into_another_shape(clean, tmp_path):
    clean(IMAGES.transpose(0, 2, 3, 1))
    with pytest.raises(InputError, match="has 5 × 6 × 3 values"):
        load(tmp_path / "clean.npz", shape=(3, 5, 6))


def test_arrays_that_only_have_the_name_of_client_ids_are_ignored(clean):
    for odd in (np.array(20), IDS[:4], np.array([{}] * 15)):
        assert clean(VECTORS, clients=odd).client_ids is None


MATLAB = {
    "examples last": (VECTORS, {"X": VECTORS.T, "Y": LABELS[None] + 1.0}, {}),
    "examples first": (VECTORS, {"data": VECTORS, "labels": LABELS[:, None] + 1.0}, {}),
    "one-hot columns": (VECTORS, {"x": VECTORS.T, "targets": np.eye(3)[LABELS].T}, {}),
    "images": (IMAGES, {"X": IMAGES.transpose(2, 3, 1, 0), "y": LABELS[:, None] + 1}, {}),
    "grey": (IMAGES[:, 0], {"X": IMAGES[:, 0].transpose(1, 2, 0), "y": LABELS[:, None]}, {}),
    "a cell of names": (VECTORS, {"X": VECTORS, "y": NAMES[LABELS].tolist()}, {}),
    "named": (VECTORS, {"fea": VECTORS, "gnd": LABELS[None]}, {"inputs": "fea", "label": "gnd"}),
}


def save_as_matlab_7(path, **variables):
    cells = {k: np.array(v, object) for k, v in variables.items() if isinstance(v, list)}
    savemat(path, variables | cells, do_compression=True)


@pytest.mark.parametrize("save", [save_as_matlab_7, save_as_matlab_73])
@pytest.mark.parametrize(("inputs", "variables", "options"), MATLAB.values(), ids=MATLAB)
def test_matlabs_files_give_numpys_arrays(clean, tmp_path, save, inputs, variables, options):
    save(tmp_path / "m.mat", **variables, client=IDS[:, None] * 1.0)
    found, expected = load(tmp_path / "m.mat", **options), clean(inputs, client_ids=IDS)
    assert found.checksum == expected.checksum
    assert list(found.client_ids) == list(expected.client_ids)


def test_a_split_matlab_file_and_a_square_one(tmp_path):
    square = RNG.normal(size=(15, 15)).astype(np.float32)
    savemat(
        tmp_path / "m.mat", {"XTrain": square, "YTrain": LABELS, "test_x": square, "test_y": LABELS}
    )
    with pytest.raises(InputError, match="along its first axis or its last"):
        load(tmp_path / "m.mat")
    assert np.array_equal(load(tmp_path / "m.mat", examples="last").train_inputs, square.T)
    assert np.array_equal(load(tmp_path / "m.mat", examples="first").test_inputs, square)


def test_a_matlab_file_past_the_limit_is_refused_by_its_headers(tmp_path):
    with h5py.File(tmp_path / "m.mat", "w") as file:
        file.create_dataset("X", (2**20, 2**11), float, chunks=True)
    with pytest.raises(InputError, match=r"take 16\.00 GiB, and the limit is 8 GiB"):
        load(tmp_path / "m.mat")


def put_images(folder, rows=range(15), images=IMAGES):
    for row in rows:
        (place := folder / NAMES[LABELS[row]]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(images[row].transpose(1, 2, 0).squeeze()).save(place / f"{row:02}.PNG")
    return f"{folder}/"


@pytest.mark.parametrize("images", [IMAGES, IMAGES[:, :1]], ids=["colour", "grey"])
def test_a_folder_gives_its_images_whatever_else_is_in_it(clean, tmp_path, images):
    folder = put_images(tmp_path / "mes photos", images=images)
    for junk in (".ipynb_checkpoints/a.png", "ant/._00.png", "ant/Thumbs.db", "notes.txt"):
        (tmp_path / "mes photos" / junk).parent.mkdir(exist_ok=True)
        (tmp_path / "mes photos" / junk).write_text("junk")
    assert load(folder).checksum == clean(images).checksum
    assert load(folder).class_names == tuple(NAMES)


def test_sixteen_bits_are_scaled_and_not_clipped(clean, tmp_path):
    folder = put_images(tmp_path / "deep", images=IMAGES[:, :1] * np.uint16(257))
    assert load(folder).checksum == clean(IMAGES[:, :1]).checksum


def test_split_folders_are_resized_as_torchvision_does(tmp_path):
    put_images(tmp_path / "val", [0, 14])
    put_images(tmp_path / "Train")
    Image.new("L", (9, 7), 80).save(tmp_path / "Train/bee/odd.png")
    with pytest.raises(InputError, match=r"00\.PNG is 5 × 6 and Train/bee/odd\.png is 7 × 9"):
        load(f"{tmp_path}/")
    data = load(f"{tmp_path}/", shape=(4, 8))
    steps = torchvision.transforms.Resize((4, 8)), torchvision.transforms.PILToTensor()
    theirs = torchvision.datasets.ImageFolder(
        tmp_path / "Train", torchvision.transforms.Compose(steps)
    )
    assert np.array_equal(data.train_inputs, [image for image, _ in theirs])
    assert (list(data.train_labels), list(data.test_labels)) == (theirs.targets, [0, 2])
    assert load(f"{tmp_path}/", shape=(1, 4, 8)).test_inputs.shape == (2, 1, 4, 8)


def test_what_is_wrong_with_a_folder_is_named(tmp_path):
    def refused(words, **options):
        with pytest.raises(InputError, match=re.escape(words)):
            describe(DataName(f"{tmp_path}/", tuple(options.items())))

    refused("one folder of images for each class")
    put_images(tmp_path)
    refused("and the limit is 8 GiB", shape=(20_000, 20_000))
    refused("no use for dataset_options.label", label="a")
    (tmp_path / "dog").mkdir()
    refused("dog/ holds no image")
    (tmp_path / "dog/rex.jpg").write_text("<html>")
    refused("dog/rex.jpg cannot be read as an image")


def test_a_folder_is_not_taken_for_the_data_set_of_its_name(tmp_path):
    put_images(tmp_path / "mnist")
    values = {"scheme": "genie", "model": "mlp", "clients": 3}
    own, named = (prepare(Config(dataset=name, **values)) for name in (tmp_path / "mnist", "mnist"))
    assert own.parameters()["dataset"] == "mnist/" and own.run_id != named.run_id


def test_code_may_make_the_data(clean):
    def pair(*, scale=1.0):
        return (scale * VECTORS).tolist(), NAMES[LABELS].astype(object), IDS

    config = Config(dataset=pair, scheme="genie", model="mlp", partition="natural", clients=3)
    assert load(config.dataset, scale=2).checksum == clean(2 * VECTORS).checksum
    assert len(list(simulate(config.replace(rounds=1)))) == 2
    assert describe("sklearn.datasets:load_wine").input_shape == (13,)
    with pytest.raises(InputError, match=r"returned NoneType\. Write def mine"):
        prepare(config.replace(dataset=lambda: None))


def test_a_worker_does_not_read_the_file_again(clean, tmp_path):
    data, name = clean(VECTORS), DataName(str(tmp_path / "clean.npz"))
    (tmp_path / "clean.npz").unlink()
    with use_loaded_dataset(name, data):
        assert describe(name).class_counts == (4, 4, 4)
    with pytest.raises(InputError, match="No such file"):
        describe(name)
