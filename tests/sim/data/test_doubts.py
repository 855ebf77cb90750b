"""Data that can be read, but not as its owner means, is mended or gets a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from sim.errors import InputError, InputWarning
from tests.sim.data import formats
from tests.sim.data.formats import folder_of, load, written

RNG = np.random.default_rng(0)
X = RNG.integers(1, 800, (40, 2)) / 8
Y = np.arange(40) % 2
PETS = np.array(["cat", "dog"])[Y]
GREY = RNG.integers(256, size=(10, 6, 7), dtype=np.uint8)
CLASSES = np.arange(10) // 5

pytestmark = pytest.mark.filterwarnings("error::sim.errors.InputWarning")


@pytest.fixture
def read(tmp_path):
    return lambda content, **options: load(written(tmp_path / "a", ".csv", content), **options)


def with_notes(notes, place):
    rows = [[*map(str, x), str(y)] for x, y in zip(X, Y, strict=True)]
    rows = [["a", "b", "label"], *rows]
    cells = [
        [*row[:place], ({0: "note"} | notes).get(i, "ok"), *row[place:]]
        for i, row in enumerate(rows)
    ]
    return "".join(",".join(row) + "\n" for row in cells)


@pytest.mark.parametrize("place", [0, 1, 3])
@pytest.mark.parametrize("notes", [{5: '"', 35: '"'}, {5: '"', 6: '"'}, {5: '"so', 9: 'a 5" nail'}])
def test_stray_quotes_swallow_no_rows(read, notes, place):
    with pytest.raises(InputError, match=f"row 6, column {place + 1}: a quote opens a cell"):
        read(with_notes(notes, place), ignore="note")


@pytest.mark.parametrize("place", [0, 1, 3])
def test_a_cell_of_several_lines_is_no_stray_quote(read, place):
    content = with_notes({5: '"red, green, blue, grey\n1 Main St, Ames, IA, 50010\n"'}, place)
    assert read(content, ignore="note").checksum == read(formats.table(X, Y)).checksum


@pytest.mark.parametrize("name", ["csv", "parquet", "npz", "leaf"])
@pytest.mark.parametrize(
    ("odd", "words"), [("NA", "'NA' is taken for a class"), ("Cat", "'Cat' and 'cat' differ only")]
)
def test_a_class_that_may_be_none_gets_a_warning(tmp_path, name, odd, words):
    labels = np.where(np.arange(40) % 8, PETS, odd)
    with pytest.warns(InputWarning, match=words):
        assert load(formats.WRITERS[name](tmp_path / "a", X, labels)).classes == 3


@pytest.mark.parametrize("label", ["20", "Total", ""])
def test_a_row_of_totals_is_left_out(read, label):
    clean = formats.table(X, Y)
    with pytest.warns(InputWarning, match="row 42 is left out"):
        data = read(clean + formats.lines(X.sum(0, keepdims=True), [label]))
    assert data.checksum == read(clean).checksum and data.corrections == {"rows of totals"}
    assert data.remarks[0] == "42 lines: 40 examples, 1 header, 1 of totals"


def test_a_last_row_that_is_no_total_stays(read):
    with pytest.warns(InputWarning, match="row 42, column 3 .* no other row has the label '20'"):
        assert read(formats.table(X, Y) + f"{X[:, 0].sum()},1,20\n").classes == 3


def test_client_ids_that_are_equal_as_numbers(read):
    def with_ids(*ids):
        return "client," + formats.table(X, Y).replace("\n", "\n{},", 40).format(*ids * 20)

    data = read(with_ids("1.1", "1.10", "1.2"))
    assert data.clients == 3 and data.corrections
    with pytest.warns(InputWarning, match="'1' and '01' are taken for one"):
        assert read(with_ids("1", "01", "2")).clients == 2


def test_examples_above_a_header_get_a_warning(read):
    with pytest.warns(InputWarning, match="rows above the header in row 6 are left out"):
        read(formats.lines(X[:5], Y[:5]) + formats.table(X, Y))


@pytest.mark.parametrize("name", ["csv", "npz"])
@pytest.mark.parametrize("numbers", [np.arange(1, 41), np.cumsum(RNG.integers(1, 9, 40))])
def test_a_feature_that_numbers_the_rows_gets_a_warning(tmp_path, name, numbers):
    with pytest.warns(InputWarning, match="the feature (2|'f1') numbers the rows"):
        load(formats.WRITERS[name](tmp_path / "a", np.c_[X[:, 0], numbers], np.sort(Y)))


def test_pixels_that_are_stored_as_reals_get_a_warning_until_the_user_chooses(tmp_path):
    path = formats.npz(tmp_path / "a", 1.0 * RNG.integers(256, size=(40, 8, 8)), Y)
    with pytest.warns(InputWarning, match="whole numbers up to 255"):
        assert load(path).checksum == load(path, pixels=False).checksum


def ink(colour):
    return [np.dstack([*[np.full_like(each, colour)] * 3, each]) for each in GREY]


IMAGES = {
    "black ink": (ink(0), ".png", 255 - GREY),
    "white ink": (ink(255), ".png", GREY),
    "32 bits": (GREY.astype("i4"), ".tif", GREY),
    "bytes in 16 bits": (GREY.astype("u2"), ".png", GREY),
    "reals up to 1": (GREY.astype("f4") / 255, ".tif", GREY),
    "reals up to 255": (GREY.astype("f4"), ".tif", GREY),
    "gif": (GREY, ".gif", GREY),
}


@pytest.mark.parametrize(("images", "ending", "expected"), IMAGES.values(), ids=IMAGES)
def test_images_are_read_as_a_viewer_shows_them(tmp_path, images, ending, expected):
    data = load(folder_of(tmp_path, images, CLASSES, ending), test=tmp_path.name)
    assert (data.train_inputs == expected[:, None]).all() and data.corrections
    assert data.train_inputs.shape[1] == (3 if np.ndim(images) == 4 else 1)


def test_an_opaque_image_with_an_alpha_channel_is_as_it_was(tmp_path):
    images = [np.dstack([each, each, each, np.full_like(each, 255)]) for each in GREY]
    data = load(folder_of(tmp_path, images, CLASSES), test=tmp_path.name)
    assert (data.train_inputs == GREY[:, None]).all() and not data.corrections


def test_images_that_are_no_pixels_are_refused_or_doubted(tmp_path):
    with pytest.raises(InputError, match="has values from -"):
        load(folder_of(tmp_path / "a", GREY.astype("f4") - 99, CLASSES, ".tif"))
    with pytest.warns(InputWarning, match="nearly black"):
        load(folder_of(tmp_path / "b", GREY.astype("u2") * 4, CLASSES))
    with pytest.warns(InputWarning, match="all of its examples have the same inputs"):
        load(folder_of(tmp_path / "c", GREY * 0, CLASSES))


def test_every_file_of_a_folder_is_counted(tmp_path):
    for split in ("train", "test", "val"):
        folder_of(tmp_path / split, GREY, CLASSES)
    for name in ("README", "train/.DS_Store", "train/0/notes.txt", "train/1/a.heic"):
        (tmp_path / name).write_text("x")
    Image.fromarray(GREY[0]).save(tmp_path / "train/stray.png")
    with warnings.catch_warnings(record=True, action="always") as caught:
        first, *_ = load(f"{tmp_path}/").remarks
    assert ["1 that are .heic files are left out" in str(x.message) for x in caught] == [True]
    assert first.startswith("35 files: 20 examples, ")
    assert set(first.split(", ")[1:]) == {
        *("1 hidden", "1 in no class", "1 in train/ and in no class", "10 in val/ and in no class"),
        *("1 that are .txt files", "1 that are .heic files"),
    }


@pytest.mark.parametrize("ending", [".png", ".tif", ".webp"])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_an_image_on_its_side_is_turned_upright(tmp_path, ending, mode):
    (exif := Image.Exif())[0x0112] = 6  # to be turned clockwise
    for index, (image, label) in enumerate(zip(GREY, CLASSES, strict=True)):
        (folder := tmp_path / "a" / str(label)).mkdir(parents=True, exist_ok=True)
        stored = Image.fromarray(image).convert(mode)
        stored.save(folder / f"{index}{ending}", exif=exif, lossless=True)
    found = load(f"{tmp_path}/a/", test="a")
    assert np.array_equal(found.train_inputs[:, 0], np.rot90(GREY, -1, (1, 2)))
    assert ("turned images" in found.corrections) == (ending != ".webp")


def test_folders_above_the_classes_get_a_warning(tmp_path):
    for outer in ("seg_train", "seg_test"):
        folder_of(tmp_path / outer, GREY, CLASSES)
    with pytest.warns(InputWarning, match=r"each holds the same folders \(0, 1\)"):
        load(f"{tmp_path}/")


def test_reals_a_little_above_one_get_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="where 255 is white, so they are nearly black"):
        load(folder_of(tmp_path, GREY.astype("f4") / 200, CLASSES, ".tif"))


def test_pandas_index_is_no_feature_in_parquet_and_gets_a_warning_in_text(tmp_path, read):
    frame = pd.DataFrame({"a": X[:, 0], "label": np.sort(Y)}).rename_axis("sample")
    frame = frame.sample(frac=1, random_state=0)
    frame.to_parquet(path := tmp_path / "a.parquet")
    assert np.array_equal(load(path, test=path.name).train_inputs, frame[["a"]])
    with pytest.warns(InputWarning, match="the feature 'sample' numbers the rows"):
        read(frame.to_csv())


@pytest.mark.parametrize(
    ("header", "row"),
    [('"a" "b" "label"', '"r{n}" {a} {b} "{y}"'), ("# a b label", "{a} {b} {y}")],
    ids=["R's write.table", "NumPy's savetxt"],
)
def test_a_header_that_is_one_cell_off_its_rows(read, header, row):
    rows = [row.format(n=n, a=a, b=b, y=Y[n]) for n, (a, b) in enumerate(X)]
    found = read("\n".join([header, *rows]), test="a.csv")
    assert np.array_equal(found.train_inputs, X) and np.array_equal(found.train_labels, Y)


@pytest.mark.parametrize(
    ("header", "columns", "options", "words"),
    [
        ("0,1,2,0", [*X.T, X[::-1, 0], Y], {"label": -1}, "row 1 is taken for an example"),
        ("x,y,kind", [X[:, 0], Y, Y], {}, "may be a coordinate like x"),
        ("time,a,label", [1.7e9 + X[:, 0], X[:, 1], Y], {}, "loses its differences"),
    ],
)
def test_a_column_or_row_that_may_be_meant_otherwise(read, header, columns, options, words):
    rows = pd.DataFrame(dict(enumerate(columns))).to_csv(header=False, index=False)
    with pytest.warns(InputWarning, match=words):
        read(f"{header}\n{rows}", **options)
