"""Find or fetch Caltech 101 Silhouettes (Marlin, Swersky, Chen and de Freitas, AISTATS 2010)."""

import hashlib
import os
from pathlib import Path

from shem.errors import ShemError
from shem.files.cache import cache_dir
from shem.files.text import read_bytes

_NAME = "caltech101_silhouettes_16_split1.mat"
_URL = f"https://people.cs.umass.edu/~marlin/data/{_NAME}"
_SHA256 = "c800456b73ba7bfc0e06a5acb65e1c29bf6f5f78818d48c277153da91eaf5949"
_TIMEOUT = 10  # seconds of silence


def caltech_path() -> Path:
    """The file in SHEM_DATA_DIR, or else in the cache, to which it is downloaded if it is missing or damaged."""
    folder = os.environ.get("SHEM_DATA_DIR")
    if folder and os.access(own := Path(folder).expanduser() / _NAME, os.F_OK):
        if not _is_whole(own):
            raise ShemError(f"{own} is damaged: its SHA-256 is not {_SHA256}. Replace it with {_URL}.")
        return own
    cached = cache_dir() / _NAME
    present = os.access(cached, os.F_OK)
    if present and _is_whole(cached):
        return cached

    import pooch

    try:
        downloader = pooch.HTTPDownloader(timeout=_TIMEOUT)
        pooch.retrieve(_URL, f"sha256:{_SHA256}", fname=_NAME, path=cached.parent, downloader=downloader)
    except (OSError, ValueError) as error:
        cause = type(error).__name__ if isinstance(error, OSError) else "what arrived has the wrong SHA-256"
        raise ShemError(
            f"The Caltech data is {'damaged' if present else 'missing'}, and the download failed ({cause}).\n"
            f"Fetch {_URL} and save it as {cached}, or put it in a folder named by SHEM_DATA_DIR.\n"
            "paradigm.data=shapes needs no download."
        ) from None
    return cached


def _is_whole(path: Path) -> bool:
    return hashlib.sha256(read_bytes(path)).hexdigest() == _SHA256
