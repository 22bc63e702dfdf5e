"""Where Shem keeps what it can fetch or compute again."""

import os
from pathlib import Path

import platformdirs


def cache_dir() -> Path:
    """SHEM_CACHE_DIR, or else the user's cache folder. It may not exist yet."""
    return Path(os.environ.get("SHEM_CACHE_DIR") or platformdirs.user_cache_path("shem")).expanduser()
