"""Where Shem keeps what it can fetch or compute again, and the upkeep of JAX's compiled programs there.

JAX never overwrites an entry of its cache, so one that a killed job has cut short would be compiled anew in every run.
Its own limit on the size is of no use here: that needs a lock, which a read-only folder cannot give, and deletes any
file whose name ends in "-cache". The upkeep below needs no lock, since a lost entry is only compiled again.
"""

import importlib
import os
import re
import zlib
from contextlib import suppress
from pathlib import Path

import platformdirs

from shem.errors import ShemError

_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_CHECKED = ".shem-checked"  # holds the time up to which changed entries have been checked, in nanoseconds
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"


def cache_dir() -> Path:
    """Return SHEM_CACHE_DIR, or else the user's cache folder. It may not exist yet."""
    return Path(os.environ.get("SHEM_CACHE_DIR") or platformdirs.user_cache_path("shem")).expanduser()


def compiled_limit() -> int:
    """Return the bytes that compiled programs may take: SHEM_CACHE_MB megabytes, or else 1000."""
    text = os.environ.get("SHEM_CACHE_MB") or "1000"
    if not text.isdecimal():
        raise ShemError(f"SHEM_CACHE_MB must be a whole number of megabytes, such as 1000, and not '{text}'.")
    return int(text) * 10**6


def tidy_compiled(folder: Path, limit: int) -> None:
    """Delete the least recently used entries beyond `limit` bytes, and damaged ones. Other files are left alone.

    Only entries that have changed since the last call are read. Use is known from the file system's access times.
    """
    if not os.access(folder, os.W_OK):
        return
    entries, checked, size = {}, 0, 0
    with suppress(OSError, ValueError):
        checked = int((folder / _CHECKED).read_text())
    for entry in os.scandir(folder):
        with suppress(OSError):  # another job has just deleted it
            if _ENTRY.fullmatch(entry.name) and entry.is_file(follow_symlinks=False):
                entries[entry.name] = entry.stat()
    for name, stat in sorted(entries.items(), key=lambda item: -max(item[1].st_atime, item[1].st_mtime)):
        size += stat.st_size
        with suppress(OSError):
            if size > limit or (stat.st_ctime_ns >= checked and _is_damaged((folder / name).read_bytes())):
                (folder / name).unlink()
    with suppress(OSError):
        (folder / _CHECKED).write_text(str(max((stat.st_ctime_ns for stat in entries.values()), default=0)))


def _is_damaged(entry: bytes) -> bool:
    """Return whether an entry fails to decompress. JAX uses Zstandard where that is installed, and else zlib."""
    try:
        (importlib.import_module("zstandard") if entry.startswith(_ZSTANDARD_MAGIC) else zlib).decompress(entry)
    except Exception as error:  # each library has its own
        return not isinstance(error, ImportError)
    return False
