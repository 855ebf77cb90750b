"""What an unknown word means, or may have meant. A hint must never lead to another experiment."""

import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from sim.errors import InputError

_LONG = 8  # letters, from which a word may have two slips


@dataclass(frozen=True)
class Naming:
    """What a parameter, an option or a value is called, where its own name does not say enough."""

    label: str = ""  # in figures and tables
    unit: str = ""  # unless its name ends in one
    # Names from the paper and from other tools, between spaces. A word that the field uses in two
    # ways stands under both.
    synonyms: str = ""


Namings = Mapping[str, Naming]


def spelled(name: str, known: Iterable[str]) -> str:
    """The known name that differs at most as British and American spelling do, or else `name`."""
    alike = [each for each in known if each.replace("iz", "is") == name.replace("iz", "is")]
    return name if name in alike or not alike else alike[0]


def respelled(given: Mapping[str, Any], known: Mapping[str, Any]) -> dict[str, Any]:
    found = {}
    for name, value in given.items():
        if (right := name if name in known else spelled(name, known)) in found:
            raise InputError(f"{right} is given twice, in British and in American spelling")
        found[right] = value
    return found


def nearest(word: str, known: Iterable[str], namings: Namings | None = None) -> list[str]:
    """The known words that it is a synonym or a misspelling of."""
    known, plain = list(dict.fromkeys(known)), _plain(word)
    if synonyms := [each for each in known if plain in _synonyms(each, namings or {})]:
        return synonyms
    slips = {each: count for each in known if (count := _slips(word, each)) is not None}
    return [each for each, count in slips.items() if count == min(slips.values())]


def suggestion(word: str, known: Iterable[str], namings: Namings | None = None) -> str:
    """A sentence ending that offers them, or nothing."""
    found = nearest(word, known, namings)
    return f"; did you mean {' or '.join(map(repr, found))}?" if found else ""


def _synonyms(word: str, namings: Namings) -> list[str]:
    return [_plain(each) for each in namings.get(word, Naming()).synonyms.split()]


def _slips(word: str, known: str) -> int | None:
    """None if it may be another name, as are kmnist, mnist-m and cifar20."""
    typed, right = _plain(word), _plain(known)
    if typed == right:
        return 0
    if typed[:1] != right[:1] or _outline(word) != _outline(known) or len(right) < 4:
        return None
    changes = difflib.SequenceMatcher(None, typed, right, autojunk=False).get_opcodes()
    count = sum(max(b - a, d - c) for kind, a, b, c, d in changes if kind != "equal")
    count -= sorted(typed) == sorted(right)  # two letters swapped are one slip
    return count if count <= 1 + (min(len(typed), len(right)) >= _LONG) else None


def _plain(word: str) -> str:
    return re.sub(r"[\s_.-]", "", word.lower()).replace("iz", "is")


def _outline(word: str) -> tuple[int, list[str]]:
    """The number of its words, and its numbers."""
    return len(re.split(r"[\s_-]+", word.strip())), re.findall(r"\d+", word)
