"""Postpone Ctrl-C across a change of state that takes several steps, or that takes a lock.

From Python 3.13, Ctrl-C can arrive just after `with` has taken a lock, which then stays taken.
"""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

# A further Ctrl-C after so many seconds is not postponed, since the user's code may be stuck.
_PATIENCE = 1.0


class _Postponement:
    """Stands in for a SIGINT handler."""

    def __init__(self, handler: Callable[[int, FrameType | None], object]) -> None:
        self.handler = handler
        self.process = os.getpid()
        self.arrived: list[tuple[float, FrameType | None]] = []

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.arrived.append((now := time.monotonic(), frame))
        # A forked child inherits this, but not the call that would deliver the signal.
        if os.getpid() != self.process or now > self.arrived[0][0] + _PATIENCE:
            self.deliver()

    def deliver(self) -> None:
        if self.arrived:
            (_, frame), self.arrived = self.arrived[0], []
            self.handler(signal.SIGINT, frame)


@contextmanager
def uninterrupted() -> Iterator[Callable[[], None]]:
    """Deliver a SIGINT that arrives inside only on leaving, or on a call of what this yields."""
    handler = signal.getsignal(signal.SIGINT)
    # Python runs handlers in the main thread alone.
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield lambda: None
        return
    postponement = _Postponement(handler)
    signal.signal(signal.SIGINT, postponement)
    try:
        yield postponement.deliver
    finally:
        signal.signal(signal.SIGINT, handler)
        postponement.deliver()
