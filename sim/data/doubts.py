"""Signs that examples are not what the user means, in whatever format they came."""

import numpy as np

from sim.data.account import Account, some
from sim.data.reading import Array, Examples

_COMMON = 8  # examples of a class
_FEWEST_ROWS = 20
_FEWEST_PIXELS = 64
_BRIGHT = 200
_COARSE = 0.01  # a rounding error, as a share of a column's range
_NO_LABEL = ("na", "nan", "n/a", "null", "none", "<undefined>", "<missing>", "", "?", "-")


def check_names(what: str, values: Array, account: Account) -> None:
    """Of distinct classes or clients, where each spelling is one of its own."""
    if values.dtype.kind != "U":
        return
    spellings: dict[str, list[str]] = {}
    for name in values.tolist():
        spellings.setdefault(" ".join(name.casefold().split()), []).append(repr(name))
    for name in (names[0] for key, names in spellings.items() if key in _NO_LABEL):
        account.doubt(
            f"{name} is taken for a {what}. If it stands for a missing value, delete those examples"
        )
    # Among single letters, A is not a.
    alike = [" and ".join(x) for key, x in spellings.items() if len(x) > 1 and len(key) > 1]
    if alike:
        account.doubt(
            f"{some(alike, 4)} differ only in case or spaces, and each is a {what} of its own"
        )


def lone_example(labels: Array) -> int | None:
    """The first that is alone in its class, among common classes: a slip of the keyboard?"""
    _, rows, counts = np.unique(labels, return_index=True, return_counts=True)
    is_rare = 0 < (counts == 1).sum() <= (counts >= _COMMON).sum()
    return int(rows[counts == 1].min()) if is_rare else None


def check_row_numbers(examples: Examples, labels: Array, account: Account) -> None:
    """Where the examples are sorted by class, or once were, a row's number gives it away."""
    inputs = examples.inputs
    if inputs.ndim != 2 or len(inputs) < _FEWEST_ROWS:
        return
    is_sorted = np.count_nonzero(np.diff(labels)) == labels.max()
    rising = (inputs[1:_FEWEST_ROWS] > inputs[: _FEWEST_ROWS - 1]).all(axis=0)
    spanning = inputs.max(axis=0).astype(float) - inputs.min(axis=0) == len(inputs) - 1
    for index in np.flatnonzero(rising | spanning):
        values = inputs[:, index].astype(float)
        counts, steps = (np.diff(np.sort(values)) == 1).all(), np.diff(values)
        if counts or (is_sorted and ((steps > 0) & (steps == steps.round())).all()):
            name = repr(examples.columns[index]) if examples.columns else str(index + 1)
            account.doubt(
                f"the feature {name} numbers the rows, and may give the label away. Remove it, or "
                "name a table's column in dataset_options.ignore"
            )


def check_targets(stored: Array, targets: Array, account: Account) -> None:
    """`targets` is what has become of the `stored` real ones."""
    exact = stored.astype(float).reshape(targets.shape)
    for index, (rounded, values) in enumerate(zip(targets.T, exact.T, strict=True), 1):
        check_precision(f"target {index}", rounded, values, account)


def check_precision(name: str, rounded: Array, exact: Array, account: Account) -> None:
    if np.abs(rounded - exact).max() > _COARSE * np.ptp(exact) > 0:
        account.doubt(
            f"{name} loses its differences in single precision, as times since 1970 do: subtract "
            "its least value"
        )


def check_values(inputs: Array, may_be_pixels: bool, account: Account) -> None:
    least, greatest = inputs.min(axis=0), inputs.max(axis=0)
    if len(inputs) > 1 and (least == greatest).all():
        account.doubt("all of its examples have the same inputs, so there is nothing to learn from")
    if (
        may_be_pixels
        and inputs.dtype.kind == "f"
        and least.size >= _FEWEST_PIXELS
        and least.min() >= 0
        and _BRIGHT <= greatest.max() <= 255
        and not (inputs[:100] % 1).any()
    ):
        account.doubt(
            "its inputs are whole numbers up to 255, as pixels are, but are used as they are. Set "
            "dataset_options.pixels to true to divide them by 255, or to false if they are right"
        )


def check_order(by_rows: Array, by_columns: Array, from_matlab: bool, account: Account) -> None:
    """Of the two ways to fold a row into images, the right one leaves neighbours more alike."""
    roughness = [
        sum(np.abs(np.diff(x[:200].astype(float), axis=axis)).mean() for axis in (-1, -2))
        for x in (by_rows, by_columns)
    ]
    if roughness[1] < 0.8 * roughness[0]:
        why = "its images are much smoother if they are filled column by column"
    elif from_matlab and roughness[0] >= 0.8 * roughness[1]:
        why = "MATLAB's img(:) goes column by column, so its images may be transposed"
    else:
        return
    account.doubt(
        f"dataset_options.shape is filled row by row, but {why}. "
        'Set dataset_options.order to "columns", or to "rows" if they are right'
    )
