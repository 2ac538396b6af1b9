"""The optional progress bar. Passes report their rows to it, and stopping tests their errors."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from sketchlin._runtime.checks import before_warning, check_flag, import_extra
from sketchlin._runtime.threads import ProcessLocks

_FIRST_PROCESS = os.getpid()
_locks = ProcessLocks()
# These are drawn however short they are. Drawing all of a long iteration would flood a log.
_FIRST_PASSES = 4


class _Bar:
    def __init__(self, title: str, tol: float | None) -> None:
        tqdm = import_extra("tqdm.auto", "progress").tqdm
        # tqdm's monitor is a thread that would outlive the call.
        unmonitored: Any = type("tqdm", (tqdm,), {"monitor_interval": 0})
        if os.getpid() != _FIRST_PROCESS:  # A fork may have copied tqdm's own lock while held.
            unmonitored.set_lock(_locks.own())
        self.display: Any = unmonitored(
            desc=title,
            unit=" rows",
            unit_scale=True,
            miniters=0,
            bar_format="{desc} [{elapsed}{postfix}]",  # Until a pass has rows to count.
        )
        self.title, self.tol = title, tol
        self.passes = 0
        self.lock = threading.Lock()

    def start_pass(self, n_rows: int | None) -> None:
        self.passes += 1
        display = self.display
        display.desc, display.bar_format = f"{self.title}, pass {self.passes}", None
        if n_rows != display.total:
            display.total = display.initial = 0
            display.reset(total=n_rows)
        else:  # A reset would restart the clock.
            display.initial -= display.n
            display.update(-display.n)
            if self.passes <= _FIRST_PASSES:
                display.refresh()

    def advance(self, rows: int) -> None:
        with self.lock:
            self.display.update(rows)


_current: ContextVar[_Bar | None] = ContextVar("progress", default=None)


@contextmanager
def _bar_in_force(bar: _Bar | None) -> Iterator[None]:
    token = _current.set(bar)
    try:
        yield
    finally:
        _current.reset(token)


def show_progress(
    progress: bool, title: str, tol: float | None = None
) -> AbstractContextManager[None]:
    """If `progress` is set, show one bar for all the passes made inside, and how far `tol` is."""
    return _new_bar(title, tol) if check_flag("progress", progress) else nullcontext()


@contextmanager
def _new_bar(title: str, tol: float | None) -> Iterator[None]:
    bar = _Bar(title, tol)
    # A warning ends the line, which would leave a second bar above it.
    token = before_warning.set(bar.display.clear)
    try:
        with _bar_in_force(bar):
            yield
    finally:
        before_warning.reset(token)
        bar.display.close()


def is_shown() -> bool:
    return _current.get() is not None


def report_errors(errors: ArrayLike, allowed: ArrayLike = 1.0) -> None:
    """Show the worst estimated error in units of what `tol` allows; infinity if none is known."""
    if (bar := _current.get()) is None or bar.tol is None:
        return
    with np.errstate(all="ignore"):
        excess = np.where(np.equal(errors, 0), 0, np.divide(errors, allowed)).max(initial=0)
    state = "within" if excess <= 1 else f"{excess:.3g}×" if excess < np.inf else "short of"
    bar.display.set_postfix_str(f"{state} tol={bar.tol:.2g}", refresh=False)
    bar.advance(0)


def report_pass(n_rows: int | None) -> AbstractContextManager[Callable[[int], None]]:
    """Start a pass over `n_rows` rows (None if unknown); yield a function to count rows done.

    Passes nested in this one, as over each block of a stream, do not report.
    """
    bar = _current.get()
    return nullcontext(lambda rows: None) if bar is None else _pass_on(bar, n_rows)


@contextmanager
def _pass_on(bar: _Bar, n_rows: int | None) -> Iterator[Callable[[int], None]]:
    bar.start_pass(n_rows)
    with _bar_in_force(None):
        yield bar.advance


class _Summary(Protocol):
    @property
    def n_rows(self) -> int: ...

    def update(self, rows: Any, /) -> object: ...


def read_stream(stream: Iterable[Any], summary: _Summary, name: str) -> None:
    """One pass that gives each block of a stream to `summary`."""
    with report_pass(None) as advance:
        for block in stream:
            before = summary.n_rows
            summary.update(block)
            advance(summary.n_rows - before)
    if not summary.n_rows:
        raise ValueError(f"{name} is a stream with no rows; if it was read before, open it again.")
