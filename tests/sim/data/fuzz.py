"""Coverage-guided fuzzing of the readers, which may give only examples or an InputError.

    pip install atheris
    python -m tests.sim.data.fuzz .csv CORPUS -max_total_time=600 -rss_limit_mb=3000

`.csv` covers every format of tables, since the content chooses the reader. `.mat` and `.json` are
the others. The first start fills CORPUS with files to begin from.
"""

import contextlib
import re
import resource
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import numpy as np
import sklearn.utils  # noqa: F401, first, or atheris spends a minute on the rest of SciPy

with atheris.instrument_imports(include=["sim.data", "scipy.io", "sklearn.externals"]):
    import scipy.io  # noqa: F401
    from sklearn.externals import _arff  # noqa: F401

    from sim.data import matlab, own, reading, text_files
    from sim.data.tables import cells, examples, typed  # noqa: F401

from sim.data.isolated import isolated
from sim.errors import InputError
from tests.sim.data import formats, test_tables
from tests.sim.data.matlab_files import SAVERS, Object

OPTIONS = [{}, {"label": -1}, {"label": 1, "shape": (2, 2)}, {"ignore": (2,), "client": 1}]


def write_seeds(corpus, ending):
    x, y = np.arange(48.0).reshape(12, 4) % 7, np.arange(12) % 2
    for index, write in enumerate(formats.WRITERS.values()):
        suffix = Path(
            path := str(write(corpus / f"seed{index}", x, y)).removesuffix(":load")
        ).suffix
        if (
            suffix in (".py", ".npz")
            or (suffix if suffix in (".mat", ".json") else ".csv") != ending
        ):
            Path(path).unlink()
    variables = {
        "X": list(x[:, None]),
        "y": np.array(["a", "bb"])[y],
        "H": x + 1j,
        "o": Object("s"),
    }
    for name, save in SAVERS.items() if ending == ".mat" else ():
        save(corpus / name, variables)
    for name, content in test_tables.SAME.items() if ending == ".csv" else ():
        formats.written(corpus / name, "", content)


def isolated_and_then_here(read, *limits):
    """A child's coverage does not show, so a file that crashes no library is read again."""

    def survives():
        with contextlib.suppress(Exception):
            read()

    isolated(survives, *limits)
    return read()


def main(ending, corpus, *flags):
    if not Path(corpus).exists():
        Path(corpus).mkdir()
        write_seeds(Path(corpus), ending)
    reading.LARGEST_DATA = text_files.LARGEST_TEXT = 2**24
    resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30,) * 2)
    matlab.isolated = isolated_and_then_here
    warnings.simplefilter("ignore")

    def read(content):
        path.write_bytes(content)
        options = OPTIONS[len(content) % len(OPTIONS)] if ending == ".csv" else {}
        try:
            assert own.read(path, reading.Reading(**options)).info.account
        except InputError as error:  # these two are last resorts, and name no cause
            assert not re.search("counts do not add up|\\.\\w+: cannot be read: ", str(error)[:999])

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"file{ending}")
        atheris.Setup([sys.argv[0], corpus, *flags], read)
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
