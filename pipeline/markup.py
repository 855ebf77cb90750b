"""TeX mathematics in labels, kept apart from all other text.

A label's formulas are marked with characters that `printable` removes from any other text. So a
dollar sign in a file's name can never start one, however the pieces are joined.
"""

import re
from collections.abc import Callable

from pipeline.console import printable

_OPEN, _CLOSE, _SPACE = "\ue000", "\ue001", "\ue002"
_MARKED = re.compile(f"{_OPEN}(.*?){_CLOSE}")
# As in Pandoc, so that "$5 or $6" is text.
_TYPED = re.compile(r"\\\$|\$(?=[^\s$])((?:\\.|[^\\$])+?)(?<=\S)\$(?!\d)")
_LONGEST = 200


def checked_label(text: str) -> str:
    """Raises ValueError for one that could not be drawn."""
    if not 0 < len(text.strip()) <= _LONGEST:
        raise ValueError(f"must have 1 to {_LONGEST} characters")
    if escaped := re.search(r"[\a\b\f\n\r\t\v]", text):
        raise ValueError(
            f"holds the character {escaped[0]!r}: for TeX, use 'single quotes' in TOML, and "
            "r'…' in Python"
        )
    if has_formula(marked(text)):
        from matplotlib.mathtext import MathTextParser

        try:
            MathTextParser("path").parse(for_matplotlib(marked(text)))
        except (ValueError, RecursionError) as error:
            cause = str(error).strip().rpartition("\n")[2].partition(": ")[2]
            raise ValueError(f"has mathematics that Matplotlib cannot draw: {cause}") from None
    return text


def marked(label: str) -> str:
    """A formula gets no spaces, so that no line is broken within it."""
    return _TYPED.sub(
        lambda found: _OPEN + found[1].replace(" ", _SPACE) + _CLOSE if found[1] else "$",
        printable(label),
    )


def has_formula(text: str) -> bool:
    return _OPEN in text


def rendered(
    text: str, as_text: Callable[[str], str] = str, as_formula: Callable[[str], str] = str
) -> str:
    """With each formula between dollar signs and through `as_formula`, and all else `as_text`."""
    parts = _MARKED.split(text)
    return "".join(
        as_formula("$" + re.sub(r"(?<!\\)([%#&])", r"\\\1", part).replace(_SPACE, " ") + "$")
        if index % 2
        else as_text(part)
        for index, part in enumerate(parts)
    )


def for_matplotlib(text: str) -> str:
    return rendered(text, lambda part: part.replace("$", r"\$"))


def length(text: str) -> int:
    """About how many characters wide it is when it is drawn."""
    drawn = _MARKED.sub(lambda found: re.sub(r"\\[a-zA-Z]+(?=\{)|[{}^_]", "", found[1]), text)
    return len(re.sub(r"\\[a-zA-Z]+", "m", drawn) if has_formula(text) else text)
