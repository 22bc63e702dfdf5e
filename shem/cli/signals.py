"""Ctrl-C and SIGTERM: stop where a checkpoint can be saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType


class Interrupted(BaseException):
    """Not an Exception, so that no handler of errors swallows it."""


class _Stop:
    """A signal raises Interrupted at once, unless it is `deferred`. Every later job of this process sees `number`."""

    def __init__(self) -> None:
        self.number = 0
        self._deferred = False
        self._interrupts = 0

    def listen(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, self._receive)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        first = not self.number
        self.number = self.number or number
        self._interrupts += number == signal.SIGINT
        if self._interrupts > 1:  # the user insists; the last checkpoint stands
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.raise_signal(signal.SIGINT)
        if first and not self._deferred:
            raise Interrupted

    @contextmanager
    def deferred(self, defer: bool = True) -> Iterator[None]:
        before, self._deferred = self._deferred, defer
        try:
            yield
        finally:
            self._deferred = before

    def defer_outside_jobs(self) -> None:
        self._deferred = True

    def pass_on_to_workers(self) -> None:
        """As the parent of local workers, wait while each saves its checkpoint."""
        import psutil

        def relay(number: int, frame: FrameType | None) -> None:
            self._receive(number, frame)
            for worker in psutil.Process().children():
                with suppress(psutil.Error):
                    worker.terminate()

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, relay)


stop = _Stop()
