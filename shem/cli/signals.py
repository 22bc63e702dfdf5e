"""Ctrl-C, SIGTERM and SIGUSR2: ask the job to stop where a checkpoint can be saved.

submitit has handlers of its own, with which these agree. It lets SIGTERM pass, because Slurm sends that ahead of a
preemption, and a job that ended then would count as done. On SIGUSR2 it has the job queued again, and exits.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

from shem.runs.stopping import Interrupted, stop

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR2") if hasattr(signal, name)]
_PASSES, _REQUEUES = "SignalHandler.bypass", "SignalHandler.checkpoint_and_try_requeue"  # submitit's handlers

_replaced: dict[int, Any] = {}


def _name(handler: object) -> str:
    return getattr(handler, "__qualname__", "")


def listen() -> None:
    if threading.current_thread() is not threading.main_thread():
        return
    # submitit can be told to use another signal.
    requeuing = [number for number in signal.valid_signals() if _name(signal.getsignal(number)) == _REQUEUES]
    for number in {*_SIGNALS, *requeuing}:
        before = signal.signal(number, _receive)
        if before is not _receive:
            _replaced[number] = before


def _receive(number: int, frame: FrameType | None) -> None:
    if _name(_replaced.get(number)) == _PASSES:
        stop.wants_checkpoint = True  # SIGKILL may be the next word
        return
    stop.interrupts += number == signal.SIGINT
    if stop.interrupts > 1:  # the user insists; the last checkpoint stands
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
    stop.request(number)


def hand_to_submitit() -> str | None:
    """Let submitit queue the job again and exit, once the checkpoint is saved. Return its reason if it will not."""
    if _name(_replaced.get(stop.number)) == _REQUEUES:
        try:
            _replaced[stop.number](stop.number, None)
        except Exception as error:
            return str(error)
    return None


@contextmanager
def borrowed() -> Iterator[None]:
    """Take over the signals within a user's program. Each has its usual effect as soon as the checkpoint is saved."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def receive(number: int, frame: FrameType | None) -> None:
        if number == stop.number == signal.SIGINT:  # the user insists, but a notebook's process must live on
            raise KeyboardInterrupt
        stop.request(number)

    def save_and_go_on(number: int, frame: FrameType | None) -> None:
        stop.wants_checkpoint = True
        before[number](number, frame)

    before: dict[int, Any] = {number: signal.getsignal(number) for number in _SIGNALS}
    before = {number: handler for number, handler in before.items() if handler not in (signal.SIG_IGN, None)}
    try:
        for number, handler in before.items():
            ends = handler == signal.SIG_DFL or number == signal.SIGINT or _name(handler) == _REQUEUES
            signal.signal(number, receive if ends else save_and_go_on)
        with suppress(Interrupted):
            yield
            if not stop.number:
                return
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        received, stop.number = stop.number, 0
    if received:  # otherwise it was another host that was asked to stop
        signal.raise_signal(received)
    raise KeyboardInterrupt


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
