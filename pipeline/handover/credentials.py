"""Looking for tokens and passwords in what is about to be handed over. Nothing is sent anywhere."""

import os
import re
from collections.abc import Iterator
from typing import Any

from detect_secrets.core.plugins.util import get_mapping_from_secret_type_to_class
from detect_secrets.plugins.base import RegexBasedDetector
from detect_secrets.plugins.keyword import KeywordDetector

from sim.text import wide_encoding

_SECRET_VARIABLE = re.compile(r"TOKEN$|SECRET|PASSW|CREDENTIAL|_KEY$", re.IGNORECASE)
_SHORTEST_SECRET = 8
_CODE_AND_SETTINGS = (".py", ".toml", ".yaml", ".yml", ".ini", ".cfg", ".json")
_LONGEST_LINE = 2000  # of code. Longer ones are data, on which the search would take minutes
# Those that detect-secrets lacks.
_MORE = {
    "a Hugging Face token": re.compile(r"\bhf_[A-Za-z0-9]{30,}"),
    "a token": re.compile(
        r"""(?:token["']?\]?\s*[:=,]\s*["']|Bearer )(?=[\w.-]*\d)[\w.-]{8,}""", re.IGNORECASE
    ),
}


def suspect_lines(name: str, content: bytes) -> dict[int, str]:
    """What each seems to hold, by its number. The secret itself is never returned."""
    text = content.decode(wide_encoding(content) or "utf-8", errors="replace")
    found = {text.count("\n", 0, start) + 1: kind for start, kind in _suspects(text)}
    if name.endswith(_CODE_AND_SETTINGS):
        keywords = KeywordDetector()
        for number, line in enumerate(text.split("\n"), 1):
            if any(keywords.analyze_string(line[:_LONGEST_LINE])):
                found.setdefault(number, "a password or a key")
    return dict(sorted(found.items()))


def _suspects(text: str) -> Iterator[tuple[int, str]]:
    patterns = [
        (f"the value of the variable {name}", re.compile(re.escape(value)))
        for name, value in os.environ.items()
        if _SECRET_VARIABLE.search(name) and len(value) >= _SHORTEST_SECRET
    ]
    if "\0" not in text:  # binary data would match by chance
        patterns += _MORE.items()
        detectors: dict[str, Any] = get_mapping_from_secret_type_to_class()
        for kind, detector in detectors.items():
            if issubclass(detector, RegexBasedDetector) and "IP" not in kind:
                patterns += ((f"a credential ({kind})", each) for each in detector().denylist)
    for kind, pattern in patterns:
        yield from ((match.end() - 1, kind) for match in pattern.finditer(text))
