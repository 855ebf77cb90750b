"""source/contents.json: which of the user's files a results folder holds, and which it lacks."""

from pathlib import Path

from pydantic import BaseModel, ValidationError

SOURCE = "source"  # the folder of the copies
INVENTORY = f"{SOURCE}/contents.json"


class LeftOut(BaseModel, frozen=True):
    name: str
    why: str
    checksum: str
    place: str | None = None  # where it belongs, from the sweep file's folder

    def __str__(self) -> str:
        where = f" It belongs at {self.place}." if self.place else ""
        return f"{self.name} is left out, since {self.why}. Its checksum is {self.checksum}.{where}"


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

    def missing(self, folder: Path) -> list[str]:
        """Words for each file that the sweep in `folder` needs there, and lacks."""
        return [
            f"the sweep lacks {each.name}, which was not copied since {each.why}. Put it at "
            f"{folder / each.place}, in place of any link there. Its checksum is {each.checksum}"
            for each in self.left_out
            if each.place and not (folder / each.place).exists()
        ]


def name_of(place: str) -> str:
    """A copy's path as its author knows it, without source/, the hash and the top folder."""
    return place.split("/", 3)[-1]
