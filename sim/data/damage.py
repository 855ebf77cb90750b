"""Words for what failed downloads leave behind."""

import re

_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype|!--|\?xml|html|head|body|error)", re.IGNORECASE)


def placeholder(start: bytes) -> str | None:
    """What a file that begins with `start` is, if it is plainly not data."""
    if not start:
        return "is empty"
    if _PAGE.match(start):
        return "is a web page (HTML or XML), probably a server's error message, not data"
    if start.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer, not data"
    return None
