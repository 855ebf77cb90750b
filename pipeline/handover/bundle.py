"""A study as one zip file: its sweep, source, small files, versions, tables and figures."""

import hashlib
import shlex
import tempfile
import tomllib
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO

import tomli_w

from pipeline.handover.credentials import suspect_lines
from pipeline.handover.description import DESCRIPTION, Description, HandedStudy
from pipeline.report.build import write_joint_report
from pipeline.store.files import replace_with
from pipeline.store.inventory import INVENTORY, name_of
from pipeline.store.metrics import parquet_bytes, read_parquet
from pipeline.store.run import DONE
from pipeline.store.sweep import SweepFolder
from sim.errors import InputError

_README = """{name}

This is a study for airsweep. tables/, figures/ and summary.parquet have its results, and
bundle.json has the versions and checksums behind them.

Read sweep.toml and any code in source/ before you run it, since that code runs with your rights.
Then, in this folder:

    {command}
    airsweep diff . {results}

The second command says whether your results are the same.

{notes}
"""


def write_bundle(folder: SweepFolder, target: Path, not_secret: Collection[str] = ()) -> list[str]:
    """Returns a sentence for each thing that is left out. `not_secret` has FILE:LINE entries."""
    study = HandedStudy(Path(folder.path))
    description = study.description
    if target.exists() and not _is_a_bundle(target):
        raise InputError(f"{target} exists and is not a bundle: choose another name")
    stored = folder.sweep_as_run()
    if description.lacks_source or stored is None:
        raise InputError(
            f"{folder.path} does not hold the sweep and the source as they were run, since its "
            "sweep file was edited or is from an earlier airsweep. `airsweep run` on the sweep "
            "stores them, and computes nothing twice"
        )
    sweep, notes = tomllib.loads(stored.decode()), list(map(str, description.left_out()))
    if sweep.pop("slurm", None) is not None:
        stored = tomli_w.dumps(sweep).encode()
        notes.append("The [slurm] table is left out, since it has the settings of one site.")
    files = dict(_copies(study)) | {"sweep.toml": stored}
    _refuse_credentials(files, not_secret)
    listed = "\n".join(notes) or "Nothing that the sweep needs is left out."
    name, command = description.name, description.command
    results = shlex.quote(f"results/{name}")
    about = _README.format(name=name, command=command, results=results, notes=listed)
    files |= {
        "README.txt": about.encode(),
        DESCRIPTION: description.model_dump_json(indent=1).encode(),
        INVENTORY: description.inventory.model_dump_json(indent=1).encode(),
        **dict(_results(folder)),
    }
    replace_with(lambda file: _zip(files, file), target.absolute())
    return notes + _unfinished(description)


def _copies(study: HandedStudy) -> Iterator[tuple[str, bytes]]:
    inventory = study.description.inventory
    for place, checksum in inventory.copies.items():
        content = study.read(place)
        if hashlib.sha256(content).hexdigest() != checksum:
            raise InputError(
                f"{study.path / place} was edited after it made the results. `airsweep run` on "
                "your own sweep file puts the copy back"
            )
        yield place, content
        if name := inventory.in_working_folder.get(place):
            yield name, content


def _results(folder: SweepFolder) -> Iterator[tuple[str, bytes]]:
    """Made anew, since the folder's own may be out of date, or have the user's files among them."""
    with tempfile.TemporaryDirectory(prefix="airsweep-") as path:
        report = SweepFolder(Path(path))
        write_joint_report([folder], report, "")
        for file in sorted([*report.tables.glob("*"), *report.figures.glob("*")]):
            yield file.relative_to(path).as_posix(), file.read_bytes()
        # An error's text may hold anything, such as an address with a password.
        summary = read_parquet(report.summary_file.read_bytes()).drop_columns("error")
        yield report.summary_file.name, parquet_bytes(summary)


def _refuse_credentials(files: dict[str, bytes], not_secret: Collection[str]) -> None:
    problems = [
        f"line {number} of {name_of(place)} seems to hold {kind}. Take it out, as by reading it "
        "from an environment variable, and run the sweep again. If it is no secret, add "
        f"--not-secret {name_of(place)}:{number}"
        for place, content in files.items()
        for number, kind in suspect_lines(place, content).items()
        if f"{name_of(place)}:{number}" not in not_secret
    ]
    if problems:
        raise InputError(*dict.fromkeys(problems))


def _unfinished(description: Description) -> list[str]:
    count = sum(run.status not in DONE for run in description.runs.values())
    return [f"{count:,} of the runs have not finished, so its tables lack them."] * bool(count)


def _is_a_bundle(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as file:
        return DESCRIPTION in file.namelist()


def _zip(files: dict[str, bytes], file: BinaryIO) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as bundle:
        for name, content in files.items():
            bundle.writestr(name, content)
