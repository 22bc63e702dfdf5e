import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from shem.errors import ShemError
from shem.files.datasets import download

CONTENT = b"silhouettes"


@pytest.fixture(autouse=True)
def served(tmp_path, monkeypatch):
    """The file that a server on the loopback address offers in place of the published one."""
    (tmp_path / "served").write_bytes(CONTENT)
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(download, "_URL", f"http://127.0.0.1:{server.server_port}/served")
        monkeypatch.setattr(download, "_SHA256", hashlib.sha256(CONTENT).hexdigest())
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("SHEM_CACHE_DIR", str(tmp_path / "cache"))
        monkeypatch.setenv("SHEM_DATA_DIR", str(tmp_path))
        yield tmp_path / "served"
        server.shutdown()


def test_the_download_is_cached_and_mended(served, tmp_path):
    path = download.caltech_path()
    assert (path.parent, path.read_bytes()) == (tmp_path / "cache", CONTENT)
    path.write_bytes(b"cut")
    assert download.caltech_path().read_bytes() == CONTENT
    served.unlink()
    assert download.caltech_path() == path


def test_the_data_folder_comes_first(served, tmp_path):
    own = served.rename(tmp_path / "caltech101_silhouettes_16_split1.mat")
    assert download.caltech_path() == own
    own.write_bytes(b"cut")
    with pytest.raises(ShemError, match="damaged"):
        download.caltech_path()


def test_a_failed_download_says_what_to_put_where(served, tmp_path):
    served.write_bytes(b"a login page")
    with pytest.raises(ShemError, match="wrong SHA-256"):
        download.caltech_path()
    assert not list((tmp_path / "cache").iterdir())
    served.unlink()
    with pytest.raises(ShemError, match=r"save it as .*cache.caltech101_silhouettes_16_split1\.mat"):
        download.caltech_path()
