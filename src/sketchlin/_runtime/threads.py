"""Run independent blocks on several threads, each with a single-threaded BLAS.

Skinny products scale better this way than inside BLAS, and sparse products and ufuncs scale too.
The number of threads is the BLAS limit in force, so `threadpoolctl` and `OMP_NUM_THREADS` steer it.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController

from sketchlin._runtime.interrupts import uninterrupted

Item = TypeVar("Item")
State = TypeVar("State")

#: Below this many multiplications, starting a thread costs more than it saves.
PARALLEL_WORK = 2**24


# Reentrant, because a signal handler may fork, or call the library, in the thread that holds it.
# It is taken only while Ctrl-C is postponed.
_lock = threading.RLock()
# For each limit that is in force, the thread that set it and the counts that it replaced, by file.
_replaced: dict[ExitStack, tuple[int, dict[str, int]]] = {}
_this_thread = threading.local()


@functools.cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _controller_of(paths: tuple[str, ...]) -> Any:
    return _controller().select(filepath=list(paths))


def blas_libraries() -> list[Any]:
    return list(_controller().lib_controllers)


def _blas_counts() -> dict[str, int]:
    return {library.filepath: library.num_threads or 1 for library in blas_libraries()}


def _threaded_counts() -> dict[str, int]:
    return {path: count for path, count in _blas_counts().items() if count > 1}


def thread_count() -> int:
    """How many threads a parallel loop started from this thread may use."""
    if getattr(_this_thread, "serial", False):
        return 1
    with uninterrupted(), _lock:
        counts = _blas_counts()
        for thread, replaced in _replaced.values():
            for library in blas_libraries():
                binds_us = thread == threading.get_ident() or not _is_limited_by_thread(library)
                if binds_us and library.filepath in replaced:
                    counts[library.filepath] = replaced[library.filepath]
    return min(counts.values()) if counts else _allowed_cores()


def _is_limited_by_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"


def _allowed_cores() -> int:
    """The count that BLAS would choose, where threadpoolctl finds none to ask, as on Accelerate."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    names = "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"
    limits = [os.environ.get(name, "").partition(",")[0].strip() for name in names]
    return min([cores or 1, *(int(text) for text in limits if text.isdecimal() and int(text))])


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread.

    Wrap a whole loop of parallel steps in it: after a threaded call, idle BLAS threads spin for
    tens of milliseconds and take cores from the next step.

    A limit binds the process in OpenBLAS but only the calling thread in MKL, and threadpoolctl
    may let no other thread lift it. So a thread lowers the counts that it finds above one,
    restores those itself, and leaves the rest alone.
    """
    if not _threaded_counts():
        yield
        return
    limit = ExitStack()
    try:
        with uninterrupted(), _lock:
            if lowered := _threaded_counts():
                limit.enter_context(_controller_of(tuple(lowered)).limit(limits=1))
                _replaced[limit] = threading.get_ident(), lowered
                if _threaded_counts() == lowered:  # Another thread's limit has control of BLAS.
                    _lift(limit)
        yield
    finally:
        try:
            _lift(limit)
        finally:  # Ctrl-C may have come before it could be postponed.
            _lift(limit)


def _lift(limit: ExitStack) -> None:
    if limit in _replaced:
        with uninterrupted(), _lock:
            del _replaced[limit]
            limit.close()


def _lift_limits_in_child() -> None:
    """After a fork, the calls that set the limits will never end, so nothing else lifts them."""
    try:
        _this_thread.serial = False
        while _replaced:
            _, (_, counts) = _replaced.popitem()
            for library in blas_libraries():
                if library.filepath in counts:
                    library.set_num_threads(counts[library.filepath])
            # Setting a count takes threadpoolctl's control, and leaving a limit gives it up.
            with _controller().limit():
                pass
    finally:
        _lock.release()


if hasattr(os, "register_at_fork"):
    # A fork waits for the lock, so that no child inherits it taken, or a limit half set.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lift_limits_in_child
    )


class ProcessLocks:
    """A lock for each process: the thread that held one at a fork does not exist in the child."""

    def __init__(self) -> None:
        self._locks: dict[int, threading.RLock] = {}

    def own(self) -> "threading.RLock":
        return self._locks.setdefault(os.getpid(), threading.RLock())


@contextmanager
def blas_threads_only() -> Iterator[None]:
    """Start no threads under this one, since they would fight with those of BLAS."""
    before = getattr(_this_thread, "serial", False)
    _this_thread.serial = True
    try:
        yield
    finally:
        _this_thread.serial = before


@contextmanager
def serial() -> Iterator[None]:
    """Mark this thread as one of several workers, so that nothing under it starts more."""
    with blas_threads_only(), single_threaded_blas():
        yield


def split_evenly(length: int, parts: int) -> list[tuple[int, int]]:
    """Cut ``range(length)`` into at most `parts` non-empty (start, stop) pairs."""
    parts = min(max(parts, 1), length)
    return [(length * i // parts, length * (i + 1) // parts) for i in range(parts)]


# Seconds between looks for Ctrl-C, while the calling thread waits for the others.
_POLL = 0.05


def parallel_fold(
    items: Sequence[Item],
    init: Callable[[], State],
    step: Callable[[State, Item], State],
    threads: int | None = None,
) -> list[State]:
    """Fold consecutive runs of `items`, one run a thread, and return the states in order.

    The split is static, so a result is reproducible. On an exception or Ctrl-C, every thread
    stops after its current item and is joined.
    """
    runs = split_evenly(len(items), threads or thread_count()) if len(items) > 1 else []
    if len(runs) <= 1:
        return [functools.reduce(step, items, init())]
    states: dict[int, State] = {}
    failures: list[BaseException] = []
    floating_point_policy: Any = np.geterr()

    def work(index: int, before_item: Callable[[], None] = lambda: None) -> None:
        try:
            with serial(), np.errstate(**floating_point_policy):
                state = init()
                for position in range(*runs[index]):
                    before_item()
                    if failures:
                        return
                    state = step(state, items[position])
                states[index] = state
        except BaseException as failure:
            failures.append(failure)

    with single_threaded_blas(), uninterrupted() as deliver_interrupt:
        # If BLAS has kept its threads, each of ours would start as many, so the runs take turns.
        own = len(runs) if _threaded_counts() else 1
        helpers = [threading.Thread(target=work, args=(index,)) for index in range(own, len(runs))]
        try:
            for helper in helpers:
                helper.start()
            for index in range(own):
                work(index, deliver_interrupt)
            for helper in helpers:
                while helper.is_alive():
                    deliver_interrupt()
                    helper.join(_POLL)
        except BaseException as interruption:
            failures.insert(0, interruption)
            for helper in helpers:
                if helper.is_alive():
                    helper.join()
    if failures:
        raise failures[0]
    return [states[index] for index in range(len(runs))]


def parallel_map(function: Callable[[Item], State], items: Sequence[Item]) -> list[State]:
    if len(items) == 1:
        return [function(items[0])]

    def step(results: list[State], item: Item) -> list[State]:
        results.append(function(item))
        return results

    return [result for run in parallel_fold(items, list, step) for result in run]
