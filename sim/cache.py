"""The user's cache folder."""

import os
from pathlib import Path


def cache_folder(purpose: str, base: str | None = None) -> Path | None:
    """airsweep/`purpose` in `base`, XDG_CACHE_HOME or ~/.cache. None for a user with no home."""
    chosen = base or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    try:
        return Path(chosen, "airsweep", purpose).expanduser().absolute()
    except RuntimeError:
        return None
