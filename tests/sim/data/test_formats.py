"""Every format gives the same arrays, with an account of what it held."""

import gzip
import json
import re

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset
from torchvision.datasets import ImageFolder

from sim import Config
from sim.data import reading, text_files
from sim.data.account import Account
from sim.errors import InputError, InputWarning
from tests.sim.data import formats
from tests.sim.data.formats import WRITERS, load, written

X = np.random.default_rng(0).normal(size=(30, 3)).astype("f4").astype(float)
Y = np.arange(30) % 2
PETS = np.array(["cat", "dog"])[Y]


def random_data(seed):
    rng = np.random.default_rng(seed)
    shape = (rng.integers(30, 60), rng.integers(1, 9))
    x = [
        rng.normal(size=shape) * 10.0 ** rng.integers(-20, 20, shape[1]),
        rng.poisson(2, shape),  # MATLAB packs these into bytes
        rng.integers(-40_000, 40_000, shape),
        rng.random(shape) * (rng.random(shape) < 0.3),
    ][seed % 4].astype("f4")
    x[0] = np.where(x[0], x[0], 1)  # libsvm cannot show a feature that is always 0
    classes = rng.choice(np.arange(-2, 12), rng.integers(2, 4), replace=False)
    return x.astype(float) + 0.0, rng.permutation(np.resize(classes, len(x)))


@pytest.mark.filterwarnings("error::sim.errors.InputWarning")
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(each, marks=pytest.mark.slow) for each in range(4, 24))]
)
def test_one_data_set_gives_the_same_arrays_in_every_format(tmp_path, seed):
    x, y = random_data(seed)
    loaded = {
        k: load(write(tmp_path / f"f{i}", x, y)) for i, (k, write) in enumerate(WRITERS.items())
    }
    first = loaded["npz"]
    assert {name for name, data in loaded.items() if data.checksum != first.checksum} == set()
    assert all(f": {len(x)} examples" in data.remarks[0] for data in loaded.values())
    inputs = np.concatenate([first.train_inputs, first.test_inputs])
    labels = np.unique(y)[np.concatenate([first.train_labels, first.test_labels])]
    assert sorted(np.c_[inputs, labels].tolist()) == sorted(np.c_[x, y].tolist())


def test_pixels_give_the_same_images_in_every_format(tmp_path):
    images = np.random.default_rng(0).integers(256, size=(20, 3, 4), dtype=np.uint8)
    rows, y = images.reshape(20, 12) * 1.0, np.arange(20) // 10
    expected = load(formats.folder_of(tmp_path / "photos", images, y)).checksum
    for index, (name, write) in enumerate(WRITERS.items()):
        if name != "torch":  # code has options of its own
            path = write(tmp_path / f"f{index}", rows, y)
            assert load(path, shape=(3, 4), order="rows", pixels=True).checksum == expected, name


def test_counts_that_do_not_add_up_are_refused():
    with pytest.raises(InputError, match=r"has 10 lines, .* 7 examples, 1 header"):
        Account("a.csv").count(10, "lines", 7, {"header": 1, "empty": 0})


ACCOUNTS = {
    ".csv": (
        "Title\r\n\r\na;note;label\r\n" + '0,5;"x\r\ny";0\r\n;;\r\n1,5;z;1\r\n' * 5,
        {"ignore": "note"},
        "23 lines: 10 examples, 1 header, 2 above the table, 5 empty, 5 that continue a quoted cell"
        "|cells: parted by ';'|labels: column 3 ('label')|left out: column 2 ('note')"
        "|numbers: with a decimal comma",
    ),
    ".arff": (
        formats.arff(X, Y),
        {},
        "38 lines: 30 examples, 6 in the header, 2 empty or comments|format: ARFF"
        "|labels: column 4 ('kind')",
    ),
    ".svm": (
        formats.libsvm(X, Y) + "\n",
        {},
        "32 lines: 30 examples, 2 empty or comments|format: libsvm, with the indices 1 to 3",
    ),
}


def test_a_line_end_at_the_edge_of_a_cell_is_counted_in_an_uneven_table_too(tmp_path):
    rows = "".join(f'{n % 3},{n % 2},"seen\n"\n{n % 5},{n % 2}\n' for n in range(10))
    found = load(written(tmp_path / "a", ".csv", "a,label,note\n" + rows), ignore="note")
    assert found.remarks[0] == "31 lines: 20 examples, 1 header, 10 that continue a quoted cell"


def test_a_declared_separator_may_be_any_character(tmp_path):
    found = load(
        written(tmp_path / "a", ".csv", "sep=§\n" + formats.table(X, Y, "§")), test="a.csv"
    )
    assert np.array_equal(found.train_inputs, X)


@pytest.mark.parametrize("rows", ['1,0,5" disk\n2,1,\n3,0,"see\nbelow\n', '1,0,\n2,1,\n"'])
def test_an_open_quote_is_seen_beside_an_inch_mark_or_alone_at_the_end(tmp_path, rows):
    with pytest.raises(InputError, match=r"row 4, column \d: a quote is not closed"):
        load(written(tmp_path / "a", ".csv", "a,label,note\n" + rows), ignore="note")


@pytest.mark.parametrize("ending", ACCOUNTS)
def test_the_account_tells_of_every_line_and_guess(tmp_path, ending):
    content, options, expected = ACCOUNTS[ending]
    *remarks, split = load(written(tmp_path / "a", ending, content), **options).remarks
    assert remarks == expected.split("|") and split.startswith("split: 20%")


def test_a_libsvm_test_file_gets_the_training_files_features(tmp_path):
    train = written(tmp_path / "a", ".svm", formats.libsvm(X, Y))
    written(tmp_path / "short", ".t", "0 2:5\n1\n")
    assert load(train, test="short.t").test_inputs.tolist() == [[0, 5, 0], [0, 0, 0]]
    written(tmp_path / "long", ".t", "0 1:2 7:1\n")
    with pytest.warns(InputWarning, match="1 values are left out"):
        assert load(train, test="long.t").test_inputs.tolist() == [[2, 0, 0]]


def test_leafs_folder_gives_its_splits_and_clients(tmp_path):
    for name, rows, users in (
        ("train/all_data_0", slice(10), ("u10", "u2")),
        ("train/all_data_1", slice(10, 24), ("u1",)),
        ("test/all_data_0", slice(24, 30), ("u1", "u2", "u10")),
    ):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        written(tmp_path / name, ".json", formats.leaf(X[rows], Y[rows], users))
    data = load(f"{tmp_path}/")
    assert np.array_equal(data.train_inputs, X[:24]) and np.array_equal(data.test_inputs, X[24:])
    assert list(data.client_ids) == [2] * 5 + [1] * 5 + [0] * 14
    assert data.remarks[0] == "30 samples by num_samples: 30 examples"


LEAF = json.loads(formats.leaf(X, Y))
WORDS = {"u": {"x": ["To be"], "y": ["o"]}}
BAD = [
    (".json", json.dumps(LEAF | {"num_samples": [10, 11, 10]}), "'u2': has 10 examples, and num_"),
    (".json", json.dumps(LEAF | {"users": ["u1"]}), "do not have the same users"),
    (".json", json.dumps({"users": ["u"], "user_data": WORDS}), "x holds text"),
    (".json", '[{"a": 1, "label": 0}]', "is JSON, but not LEAF's"),
    (".json", '{"a": 1}\n{"a": 2}\n', "is not one JSON value"),
    (".svm", "1 1:2\n0,3 1:2\n", "not every line is one label"),
    (".svm", "1 1:2\n0 2000000000:1\n", "and the limit is 8 GiB"),
    (".arff", formats.arff(X, Y) + "1,2,3,0,5\n", "cannot be read: Bad @DATA instance"),
    (".arff", formats.arff(X, Y) + "1,?,3,0\n", "row 31, column 2 ('f1'): a value is missing"),
    (".gz", gzip.compress(formats.table(X, Y).encode())[:-9], "is truncated or damaged"),
    (".gz", gzip.compress(bytes(257) + b"ustar\0"), "is a workbook or an archive"),
    (".parquet", b"PAR1\x15" + bytes(99), "is truncated or damaged"),
]


@pytest.mark.parametrize(("ending", "content", "words"), BAD, ids=[each[2] for each in BAD])
def test_what_is_wrong_is_named(tmp_path, ending, content, words):
    with pytest.raises(InputError, match=re.escape(words)):
        load(written(tmp_path / "a", ending, content))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("@data\n", "@data ", "line 8: '@data .* is in the header of an ARFF file"),
        ("@attribute kind", "attribute kind", "line 7: 'attribute kind"),
        (",1\n", ",1, {2}\n", "rows end in weights"),
    ],
)
def test_no_line_of_an_arff_file_is_passed_over(tmp_path, old, new, words):
    with pytest.raises(InputError, match=words):
        load(written(tmp_path / "a", ".arff", formats.arff(X, Y).replace(old, new)))


def test_a_comment_may_follow_an_attribute(tmp_path):
    content = re.sub(r"(?im)^@attribute.*", r"\g<0> % it's so", formats.arff(X, Y))
    found = load(written(tmp_path / "a", ".arff", content), test="a.arff")
    assert np.array_equal(found.train_inputs, X)


def test_a_table_that_was_appended_to_another_is_named(tmp_path):
    with pytest.raises(InputError, match="row 32 repeats the header"):
        load(written(tmp_path / "a", ".csv", formats.table(X, PETS) * 2))


def test_parquet_in_several_files_or_with_durations_is_refused(tmp_path):
    frame = pd.DataFrame({"wait": pd.to_timedelta(X[:, 0], unit="s"), "label": Y})
    frame.to_parquet(tmp_path / "a.parquet", partition_cols=["label"])
    with pytest.raises(InputError, match="is Parquet in several files"):
        load(tmp_path / "a.parquet")
    pd.read_parquet(tmp_path / "a.parquet").to_parquet(tmp_path / "b.parquet")
    with pytest.raises(InputError, match=r"'<duration.* is not a finite number"):
        load(tmp_path / "b.parquet")


def test_a_parquet_column_that_is_no_number_is_named_or_ignored(tmp_path):
    frame = pd.DataFrame({"a": X[:, 0], "flag": X[:, 1] > 0, "photo": [{"bytes": b"\xff"}] * 30})
    frame.assign(label=np.array(["cat", "dog"])[Y]).to_parquet(path := tmp_path / "a.parquet")
    with pytest.raises(InputError, match=r"row 1, column 3 \('photo'\): '<struct"):
        load(path)
    expected = load(formats.npz(tmp_path / "a", np.c_[X[:, 0], X[:, 1] > 0], Y))
    assert load(path, ignore="photo").checksum == expected.checksum


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "npz"])
def test_each_format_has_a_limit_that_holds_after_unpacking(tmp_path, monkeypatch, name):
    path = WRITERS[name](tmp_path / "a", np.resize([0.5, 1.5, 0], (2000, 5)), np.arange(2000) % 2)
    monkeypatch.setattr(reading, "LARGEST_DATA", 30_000)
    monkeypatch.setattr(text_files, "LARGEST_TEXT", 30_000)
    with pytest.raises(InputError, match="the limit is"):
        load(path)


class Rows(Dataset):
    def __init__(self, item, count=30):
        self.item, self.count = item, count

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        return self.item(index)


class Stream(IterableDataset):
    def __iter__(self):
        return ({"features": x, "label": y} for x, y in zip(X[:5], Y[:5], strict=True))


def load_code(made):
    return load(Config(dataset=lambda: made).dataset)


def test_a_pair_of_datasets_is_for_training_and_testing():
    buffer = np.empty(3)
    data = load_code((Rows(lambda i: (np.add(X[i], 0, out=buffer), Y[i])),) * 2)
    assert np.array_equal(data.train_inputs, X) and np.array_equal(data.test_labels, Y)
    assert np.array_equal(load_code([Stream(), Stream()]).test_inputs, X[:5])


def test_a_random_transform_is_drawn_once_and_said_so():
    import torch

    rows = Rows(lambda i: (torch.tensor(X[i]) + torch.rand(3), Y[i]))
    with pytest.warns(InputWarning, match="drawn only once, so that is no augmentation"):
        assert load_code(rows).checksum == load_code(rows).checksum


@pytest.mark.parametrize(
    ("made", "words"),
    [
        (DataLoader(Stream()), "return its `dataset`"),
        (Rows(lambda i: (X[: i + 1], 0)), "example 1 has x of shape (2, 3)"),
        (Rows(lambda i: X[i]), "must be (x, y)"),
        (Rows(lambda i: (X[i], Y[i]), 31), "its Dataset raised IndexError"),
        (Rows(lambda i: (X[0], 0), 10**10), "the limit is 8 GiB"),
        (([[1, 2], [3]], [0, 1]), "x is not an array with examples of one size"),
    ],
)
def test_what_is_wrong_with_a_dataset_is_named(made, words):
    with pytest.raises(InputError, match=re.escape(words)):
        load_code(made)


def test_keras_pair_of_pairs_is_for_training_and_testing():
    found = load_code(((X[:20], Y[:20]), (X[20:], Y[20:])))
    assert np.array_equal(found.test_inputs, X[20:])


def test_dicts_of_images_with_a_palette_give_their_colours():
    colours = np.random.default_rng(0).integers(256, size=(30, 6, 7, 3), dtype=np.uint8)
    images = [Image.fromarray(each).quantize() for each in colours]  # 42 colours lose nothing
    items = [{"image": image, "label": label} for image, label in zip(images, Y, strict=True)]
    found = load_code((Subset(items, range(30)),) * 2)
    assert np.array_equal(found.train_inputs, colours.transpose(0, 3, 1, 2))


def test_two_image_folders_that_number_their_classes_otherwise_are_refused(tmp_path):
    images, names = np.zeros((3, 4, 4), np.uint8), ["ant", "bee", "cat"]
    training = formats.folder_of(tmp_path / "a", images, names)
    test = formats.folder_of(tmp_path / "b", images[1:], names[1:])
    with pytest.raises(InputError, match="'bee' has the label 1 for training and 0 for testing"):
        load_code((Subset(ImageFolder(training), [0, 1]), ImageFolder(test)))
