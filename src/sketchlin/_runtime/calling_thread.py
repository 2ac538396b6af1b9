"""Read on the thread that called the library, while other threads do the arithmetic.

That thread may hold a lock which the source needs: h5py holds its own while it iterates over a
file. Other sources, such as netCDF and SQLite, are not safe on a second thread at all.
"""

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

from sketchlin._runtime.interrupts import uninterrupted
from sketchlin._runtime.threads import parallel_fold, single_threaded_blas, thread_count

Item = TypeVar("Item")
State = TypeVar("State")

_this_thread = threading.local()

if hasattr(os, "register_at_fork"):
    # In the child of a worker, nobody serves its desk.
    os.register_at_fork(after_in_child=lambda: vars(_this_thread).clear())


def on_calling_thread(task: Callable[[], State]) -> State:
    desk: _Desk | None = getattr(_this_thread, "desk", None)
    return task() if desk is None else desk.ask(task)


def served_fold(
    items: Sequence[Item], init: Callable[[], State], step: Callable[[State, Item], State]
) -> list[State]:
    """`parallel_fold` on other threads, while this one runs their `on_calling_thread` tasks."""
    if len(items) <= 1 or (threads := thread_count()) == 1:
        return parallel_fold(items, init, step)
    desk = _Desk()

    def join_desk() -> State:
        _this_thread.desk = desk
        return init()

    with single_threaded_blas():
        return desk.serve(lambda: parallel_fold(items, join_desk, step, threads))


class _Desk:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._requests: deque[tuple[Callable[[], Any], list[Any]]] = deque()
        self._is_closed = False

    def ask(self, task: Callable[[], State]) -> State:
        answer: list[State] = []
        with self._changed:
            self._requests.append((task, answer))
            self._changed.notify_all()
            self._changed.wait_for(lambda: answer or self._is_closed)
        if not answer:
            raise CancelledError
        return answer.pop()

    def serve(self, work: Callable[[], State]) -> State:
        """Answer requests until `work` ends. On an error or Ctrl-C, it stops at its next one."""
        outcome: Future[State] = Future()

        def run() -> None:
            try:
                outcome.set_result(work())
            except BaseException as failure:
                outcome.set_exception(failure)
            self._close()

        # The context holds NumPy's floating-point policy.
        runner = threading.Thread(target=contextvars.copy_context().run, args=(run,))
        with uninterrupted() as deliver_interrupt:
            runner.start()
            try:
                while self._answer_next():
                    deliver_interrupt()
            finally:
                self._close()
                runner.join()
        return outcome.result()

    def _answer_next(self) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._requests or self._is_closed)
            if self._is_closed:
                return False
            task, answer = self._requests.popleft()
        answer.append(task())
        with self._changed:
            self._changed.notify_all()
        return True

    def _close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
