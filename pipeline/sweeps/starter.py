"""The sweep file that `airsweep new` writes."""

import re
from pathlib import Path

from pipeline.store.files import writing
from pipeline.sweeps.source import ready_made_sweeps
from sim.errors import InputError
from sim.hints import suggestion


def write_starter(file: Path, ready_made: str | None) -> Path:
    """Write the template, or a ready-made sweep, and return its path, which ends in .toml."""
    text = _text(ready_made)
    with writing(file):
        if file.is_dir() and not file.name.endswith(".toml"):
            raise InputError(f"{file} is a folder: name a file, such as {file / 'study.toml'}")
        target = file if file.suffix.lower() == ".toml" else Path(f"{file}.toml")
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            target.touch(exist_ok=False)
        except FileExistsError:
            raise InputError(f"{target} exists already, and is left as it is") from None
        try:
            target.write_text(text, encoding="utf-8")
        except OSError:
            target.unlink()
            raise
    return target


def _text(ready_made: str | None) -> str:
    if ready_made is None:
        return Path(__file__).with_suffix(".toml").read_text(encoding="utf-8")
    known = ready_made_sweeps()
    if ready_made not in known:
        raise InputError(
            f"--from {ready_made!r}: must be one of {', '.join(known)}"
            + suggestion(ready_made, known)
        )
    # Without its name, the copy gets a results folder of its own.
    top, *tables = re.split(r"(?m)^(?=\[)", known[ready_made].read_text(encoding="utf-8"))
    return re.sub(r"(?m)^name *=.*\n+", "", top) + "".join(tables)
