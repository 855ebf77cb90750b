"""Examples in the text format of LIBSVM: a label, then index:value for each entry that is not 0."""

import io
import math
import re

import numpy as np

from sim.data.account import Account
from sim.data.reading import Examples, Reading, as_integers_if_whole, check_size
from sim.errors import InputError

# Lines of comments, or with a label alone, may come first.
_START = re.compile(r"(?:[ \t]*+[\d.,+-]*+[ \t]*+(?:#.*+)?\n)*+[ \t]*+[\d.,+-]++[ \t]++(\d+|qid):")


def is_libsvm(text: str) -> bool:
    return _START.match(text[: 2**16].replace("\r", "\n")) is not None


def read_libsvm(text: str, reading: Reading, account: Account, like: tuple[str, ...]) -> Examples:
    """`like` is the training file's indices. A file ends at the last one that it happens to use."""
    from sklearn.datasets import load_svmlight_file

    if reading.label not in (None, 1):
        raise InputError("is a libsvm file, whose label is first: leave out dataset_options.label")
    text = text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n")
    try:
        matrix, labels = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"begins as a libsvm file, but not every line is one label and then index:value, with "
            f"rising indices ({error!s:.200})"
        ) from None
    first = 0 if (matrix.indices == 0).any() else 1
    end = max(matrix.shape[1], first + math.prod(reading.shape))
    if like and like[0] in ("0", "1") and like[-1].isdecimal():
        first, end = int(like[0]), int(like[-1]) + 1
    if unknown := np.count_nonzero((matrix.indices < first) | (matrix.indices >= end)):
        account.doubt(f"{unknown:,} values are left out: the training file lacks their indices")
    # Each feature also has a name, which is 64 bytes.
    check_size("with its zeros it takes", (4 * len(labels) + 64) * end)
    matrix.resize(len(labels), end)
    with np.errstate(over="ignore"):
        inputs = matrix.astype(np.float32).toarray()[:, first:]
    empty = len(re.findall(r"(?m)^[ \t]*+(?:#|$)", text))
    account.count(text.count("\n") + 1, "lines", len(labels), {"empty or comments": empty})
    account.note(f"format: libsvm, with the indices {first} to {end - 1}")
    return Examples(as_integers_if_whole(inputs), labels, None, tuple(map(str, range(first, end))))
