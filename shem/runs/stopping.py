"""A request to stop, which a job honours where it can save a checkpoint. Does not load JAX."""

from collections.abc import Iterator
from contextlib import contextmanager


class Interrupted(BaseException):
    """The job has been asked to stop. It is no Exception, so that no handler of errors swallows it."""


class Stop:
    """A request raises Interrupted at once, unless it is `deferred`. Every later job of this process sees `number`."""

    def __init__(self) -> None:
        self.number = 0  # of the signal that asked first
        self.interrupts = 0  # how often Ctrl-C has been pressed
        self.wants_checkpoint = False  # save after this step, and go on
        self._deferred = False

    def request(self, number: int) -> None:
        first = not self.number
        self.number = self.number or number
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


stop = Stop()
