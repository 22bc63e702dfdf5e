"""Ctrl-C and SIGTERM: ask the job to stop where a checkpoint can be saved."""

import signal
import threading
from contextlib import suppress
from types import FrameType

from shem.job.stopping import stop

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def listen() -> None:
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            signal.signal(number, _receive)


def _receive(number: int, frame: FrameType | None) -> None:
    stop.interrupts += number == signal.SIGINT
    if stop.interrupts > 1:  # the user insists; the last checkpoint stands
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
    stop.request(number)


def pass_on_to_workers() -> None:
    """As the parent of local workers, wait while each saves its checkpoint."""
    import psutil

    def relay(number: int, frame: FrameType | None) -> None:
        _receive(number, frame)
        for worker in psutil.Process().children():
            with suppress(psutil.Error):
                worker.terminate()

    for number in _SIGNALS:
        signal.signal(number, relay)
