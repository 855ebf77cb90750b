"""A table gives the same arrays however it was saved, or an error that names the cell."""

import csv
import io
import re

import numpy as np
import pytest

from sim.data import DataName, load_dataset
from sim.data.text_files import LARGEST_TEXT
from sim.errors import InputError, InputWarning

RNG = np.random.default_rng(0)
X = np.c_[RNG.integers(-400, 400, (20, 2)) / 8, 1000 + 101 * np.arange(20)].astype(np.float32)
Y = np.arange(20) % 2
HEADER = ["größe", "b", "c", "label"]
ROWS = [[f"{a:g}", f"{b:g}", f"{c:g}", str(y)] for (a, b, c), y in zip(X, Y, strict=True)]


def text(rows=ROWS, header=HEADER, end="\n", **dialect):
    out = io.StringIO()
    csv.writer(out, lineterminator=end, **dialect).writerows([header, *rows] if header else rows)
    return out.getvalue()


def changed(column, change, rows=ROWS):
    return [[*row[:column], change(row[column]), *row[column + 1 :]] for row in rows]


def with_cell(row, column, value):
    """`row` as a spreadsheet counts, with the header as 1."""
    return text(
        [*ROWS[: row - 2], *changed(column, lambda _: value)[row - 2 :][:1], *ROWS[row - 1 :]]
    )


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_dataset(DataName(str(tmp_path / name), tuple(options.items())))

    return read


def test_a_clean_table_is_split_by_class_with_each_row_whole(read):
    data = read(text())
    inputs = np.concatenate([data.train_inputs, data.test_inputs])
    order = np.argsort(inputs[:, 2])
    np.testing.assert_array_equal(inputs[order], X, strict=True)
    assert np.array_equal(np.concatenate([data.train_labels, data.test_labels])[order], Y)
    assert list(np.bincount(data.test_labels)) == [2, 2]
    assert len(read(text(), test_fraction="50%").test_labels) == 10


GERMAN = [[cell.replace(".", ",") for cell in row] for row in ROWS]
SAME = {
    **{name: text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "crlf": text(end="\r\n"),
    "cr": text(end="\r"),
    "no last line end": text().rstrip(),
    "tabs": text(delimiter="\t"),
    "spaces": text(delimiter=" ").replace(" ", "  "),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "space before quotes": text(quoting=csv.QUOTE_ALL).replace(",", ", "),
    "semicolons": text(GERMAN, delimiter=";"),
    "quoted decimal commas": text(GERMAN),
    "points between thousands": text(
        changed(2, lambda c: f"{c[0]}.{c[1:]}", GERMAN), delimiter=";"
    ),
    "commas between thousands": text(changed(2, lambda c: f"${c[0]},{c[1:]}.00")),
    "spaces between thousands": text(changed(2, lambda c: f"{c[0]}\u202f{c[1:]}")),
    "percent": text(changed(0, lambda a: f"{100 * float(a):g}%")),
    "minus signs": text().replace("-", "−"),
    "sep line": "sep=;\n" + text(GERMAN, delimiter=";"),
    "title": "Measurements, spring 2020\nClass,Physics 101\n\n" + text(),
    "padded title": "Measurements;;;\n;;;\n" + text(GERMAN, delimiter=";"),
    "empty rows": text().replace("\n", "\n\n,,,\n  \n", 5) + "\n\n",
    "empty columns": text([["", *row, "", ""] for row in ROWS], ["", *HEADER, "", ""]),
    "trailing commas": text([[*row, ""] for row in ROWS]),
    "index of pandas": text([[i, *row] for i, row in enumerate(ROWS)], ["", *HEADER]),
    "id": text([[*row, f"p{i}"] for i, row in enumerate(ROWS)], [*HEADER, "ID"]),
    "label first": text([[row[3], *row[:3]] for row in ROWS], [" CLASS ", *HEADER[:3]]),
    "numbered header": text(header=[0, 1, 2, "Target"]),
    "text labels": text(changed(3, {"0": "Ähre; grün", "1": "Öl,\nkalt"}.get)).encode("cp1252"),
    "labels y and n": text(changed(3, "ny".__getitem__, changed(3, int))),
    "true and false": text(changed(3, {"0": "FALSE", "1": "TRUE"}.get)),
    "labels 1,0 and 2,0": text(changed(3, lambda y: f"{int(y) + 1},0", GERMAN), delimiter=";"),
}
TOLD = {
    "by name": (text(header=[*HEADER[:3], "Art"]), {"label": "art"}),
    "by number": (text(header=[*HEADER[:3], "Art"]), {"label": 4}),
    "no header": (text(header=None), {"label": -1}),
    "a title and no header": ("Notes\n" + text(header=None), {"label": -1}),
    "pandas' header": (text(header=[0, 1, 2, 3]), {"label": -1}),
    "ignored": (text([[*row, "x"] for row in ROWS], [*HEADER, "note"]), {"ignore": "Note"}),
    "encoding": (
        text(header=["a", "b", "c", "Тип"]).encode("cp1251"),
        {"label": "тип", "encoding": "cp1251"},
    ),
}
CASES = {name: (content, {}) for name, content in SAME.items()} | TOLD


@pytest.mark.parametrize(("content", "options"), CASES.values(), ids=CASES)
def test_it_gives_the_clean_tables_arrays(read, content, options):
    assert read(content, **options).checksum == read(text()).checksum


THOUSANDS = "a;label\n" + "".join(f"{1 + i}.250;{i % 2}\n" for i in range(10))
BAD = [
    (with_cell(5, 1, ""), {}, "row 5, column 2 ('b'): a value is missing"),
    ("Title\n\n" + with_cell(5, 0, "NA").replace("\n", "\n\n", 1), {}, "row 8, column 1 ('größe')"),
    (with_cell(21, 3, "NA"), {}, "row 21, column 4 ('label'): a value is missing (NA)"),
    (
        text([*ROWS[:3], ROWS[3][:2], *ROWS[4:]]),
        {},
        "row 5, column 4 ('label'): a value is missing",
    ),
    (text([ROWS[0][:2], *ROWS[1:]], None), {"label": 4}, "row 1, column 4: a value is missing"),
    (with_cell(4, 2, "tall"), {}, "row 4, column 3 ('c'): 'tall' is not a finite number"),
    (with_cell(4, 2, "1e99"), {}, "row 4, column 3 ('c'): '1e99' is not a finite number"),
    (
        with_cell(9, 1, "2,5"),
        {},
        "row 9, column 2 ('b'): '2,5' is not a finite number with a decimal point",
    ),
    (with_cell(9, 1, "2,5").replace('"', ""), {}, "row 9, column 5: '1' lies beyond"),
    (
        with_cell(3, 3, "0.5"),
        {},
        "row 3, column 4 ('label'): the label 0.5 is not a whole number. To learn real targets",
    ),
    (text([[i, 3 * i] for i in range(40)], ["a", "y"]), {}, 'set task = "regression"'),
    (THOUSANDS, {}, "row 2, column 1 ('a'): 1.250 may have decimals or thousands"),
    (text(header=["x", "y", "z", "class"]), {}, "both column 2 ('y') and column 4 ('class')"),
    (
        text(header=[*HEADER[:3], "Art"]),
        {},
        "no column called label, class, target or y, but größe, b",
    ),
    (text(changed(3, "ny".__getitem__, changed(3, int)), None), {}, "4 columns with no header"),
    (text(), {"label": "lable"}, "no such column; did you mean 'label'?"),
    (text(), {"label": 5}, "its columns are 1 to 4"),
    (text(), {"shape": (2, 2)}, "an example has 3 values"),
    (text(), {"inputs": "x"}, "no use for dataset_options.inputs"),
    (text(), {"encoding": "klingon"}, "cannot be read in the encoding 'klingon'"),
    (text().replace(",1\n", ',"1\n', 1), {}, "row 3, column 4: a quote is not closed"),
    (text([]), {}, "no rows below its header"),
    (text(ROWS[:4]), {}, "too few examples in each class"),
    (text(changed(3, lambda _: "cat")), {}, "one class"),
    ("label\n1\n2\n", {}, "has no rows of cells"),
    (b"PK\x03\x04", {}, "is a workbook"),
    (b"", {}, "is empty"),
    (b"\x89PNG\0\0\r\n", {}, "is not a table of text"),
]


@pytest.mark.parametrize(
    ("content", "options", "words"), BAD, ids=[words[:40] for *_, words in BAD]
)
def test_what_is_wrong_is_named(read, content, options, words):
    with pytest.raises(InputError, match=f"table.csv: .*{re.escape(words)}"):
        read(content, **options)


def test_a_label_that_may_be_a_slip_gets_a_warning(read):
    rows = changed(3, {"0": "cat", "1": "dog"}.get)
    with pytest.warns(InputWarning, match="row 22, column 4 .* no other row has the label 'Dog'"):
        assert read(text([*rows, [1, 2, 3, "Dog"]])).class_names == ("Dog", "cat", "dog")


@pytest.mark.filterwarnings("ignore:.*no other row")
@pytest.mark.parametrize("rare", ["target", '5" nail'])
def test_a_rare_label_is_neither_a_header_nor_an_open_quote(read, rare):
    content = text(header=[*HEADER[:3], "Art"]) + f"1,2,3,{rare}\n" + text(header=None)
    data = read(content, label=-1)
    assert len(data.train_labels) + len(data.test_labels) == 41 and rare in data.class_names


def test_the_user_settles_what_can_be_read_two_ways(read):
    assert (
        read(THOUSANDS, decimal="comma").train_inputs.max()
        == 1000 * read(THOUSANDS, decimal="point").train_inputs.max()
        > 9000
    )
    assert read(THOUSANDS.replace(";", ",")).checksum == read(THOUSANDS, decimal="point").checksum


def test_a_test_table_is_matched_by_its_columns_names(read, tmp_path):
    (tmp_path / "held.tsv").write_text(
        text([r[::-1] for r in ROWS[:5]], HEADER[::-1], delimiter="\t")
    )
    data = read(text(), test="held.tsv")
    assert np.array_equal(data.train_inputs, X) and np.array_equal(data.test_inputs, X[:5])
    (tmp_path / "held.tsv").write_text(text(header=["größe", "b", "d", "label"]))
    with pytest.raises(InputError, match=r"held\.tsv: lacks the training table's 'c'"):
        read(text(), test="held.tsv")


def test_rows_of_pixels_become_images(read):
    pixels = RNG.integers(256, size=(20, 6))
    content = text(np.c_[Y, pixels].tolist(), None)
    data = read(content, label=1, shape=(2, 3), test="table.csv")
    np.testing.assert_array_equal(
        data.train_inputs, pixels.reshape(20, 1, 2, 3).astype("u1"), strict=True
    )


def test_a_column_of_client_ids_is_no_feature(read):
    rows = [[*row, f"phone{(2, 10, 1)[i % 3]}"] for i, row in enumerate(ROWS)]
    data = read(text(rows, [*HEADER, "Client ID"]))
    assert (data.checksum, data.clients) == (read(text()).checksum, 3)
    places = ((data.train_inputs[:, 2] - 1000) / 101).astype(int)
    assert np.array_equal(data.client_ids, np.array([1, 2, 0])[places % 3])


def test_a_table_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(LARGEST_TEXT + 2**26)
    with pytest.raises(InputError, match=r"has 1\.06 GiB, and the limit is 1 GiB"):
        load_dataset(str(tmp_path / "big.csv"))
