"""source/contents.json: which of the user's files a results folder holds, and which it lacks."""

import contextlib
from pathlib import Path

from pydantic import BaseModel, ValidationError

from sim.parts.opened import file_checksum

SOURCE = "source"  # the folder of the copies
INVENTORY = f"{SOURCE}/contents.json"


class LeftOut(BaseModel, frozen=True):
    name: str
    why: str
    checksum: str | None  # None for what may be a secret
    place: str | None = None  # where it belongs, from the sweep file's folder
    in_working_folder: Path | None = None  # or from the working folder

    def __str__(self) -> str:
        place = self.place or self.in_working_folder
        where = f" It belongs at {place}." if place else ""
        checksum = f" Its checksum is {self.checksum}." if self.checksum else ""
        return f"{self.name} is left out, since {self.why}.{checksum}{where}"


class Inventory(BaseModel):
    sweep: str = ""  # the SHA-256 of the sweep file that it goes with
    copies: dict[str, str] = {}  # the SHA-256 of each, by its path from the sweep file's folder
    # Of the copies that an option names, the path from the working folder that the option gives.
    in_working_folder: dict[str, str] = {}
    left_out: list[LeftOut] = []

    @classmethod
    def read(cls, folder: Path) -> "Inventory":
        """An empty one, if the folder has none."""
        try:
            return cls.model_validate_json((folder / INVENTORY).read_bytes())
        except (OSError, ValidationError):
            return cls()

    def mismatches(self, folder: Path) -> list[str]:
        """Words for each file that the sweep in `folder` needs, and finds missing or changed."""
        wanted = [
            (Path(name), self.copies.get(place), f"Copy it there from {folder / place}")
            for place, name in self.in_working_folder.items()
        ]
        for each in self.left_out:
            known = f", and has the checksum {each.checksum}" if each.checksum else ""
            if path := folder / each.place if each.place else each.in_working_folder:
                wanted.append((path, each.checksum, f"It was not copied{known}"))
        found = []
        for path, checksum, remedy in wanted:
            with contextlib.suppress(OSError):
                if not path.exists():
                    link = ", in place of the broken link" * path.is_symlink()
                    found.append(f"the sweep needs a file at {path.absolute()}{link}. {remedy}")
                elif checksum and path.is_file() and file_checksum(path) != checksum:
                    found.append(
                        f"{path.absolute()} is not the file that made the sweep's results, so runs "
                        f"of the same id may come out otherwise. {remedy}"
                    )
        return found


def name_of(place: str) -> str:
    """A copy's path as its author knows it, without source/, the hash and the top folder."""
    return place.split("/", 3)[-1]
