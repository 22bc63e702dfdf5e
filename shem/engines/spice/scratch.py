"""A temporary folder that does not outlive Shem."""

import os
import shutil
import subprocess
import tempfile
import weakref
from pathlib import Path

# This waits for the end of a pipe that only Shem holds, which even kill -9 closes.
_REMOVE_AT_END = 'trap "" INT TERM HUP USR1 USR2; read line; rm -rf "$FOLDER" || rm -rf "$FOLDER"'


class ScratchFolder:
    """A temporary folder that is removed however this process ends."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="shem-"))
        remover = subprocess.Popen(
            ["/bin/sh", "-c", _REMOVE_AT_END],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={"FOLDER": str(self.path), "PATH": os.defpath + os.pathsep + os.environ.get("PATH", "")},
            process_group=0,
        )
        self.close = weakref.finalize(self, _remove_folder, remover, self.path, os.getpid())


def _remove_folder(remover: subprocess.Popen, folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        shutil.rmtree(folder, ignore_errors=True)
        remover.kill()
        remover.communicate()
