"""Reaching for a library's private parts, which any of its releases may move."""

import pkgutil
from typing import Any, NamedTuple

from sim.errors import InputError


class Library(NamedTuple):
    name: str  # in lower case, it is the package
    known_good: str  # versions

    def part(self, path: str, *members: str) -> Any:
        """What the dotted `path` names. It must have all the `members`."""
        try:
            found = pkgutil.resolve_name(path)
        except (ImportError, AttributeError) as error:
            raise self.lacks(path) from error
        self.check(found, *members)
        return found

    def check(self, owner: Any, *members: str) -> None:
        for member in members:
            if not hasattr(owner, member):
                raise self.lacks(f"{getattr(owner, '__name__', type(owner).__name__)}.{member}")

    def lacks(self, what: str) -> InputError:
        version = pkgutil.resolve_name(f"{self.name.lower()}:__version__")
        return InputError(
            f"airsweep needs {what}, which {self.name} {version} does not have. It works "
            f"with {self.name} {self.known_good}; its constraints.txt lists a set of versions "
            "that work together"
        )
