import os
import signal
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import sketchlin as sl
from sketchlin._linalg.interrupts import uninterrupted
from sketchlin._linalg.threads import parallel_map, serial, thread_count

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork"),
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
]


def holds_in_a_child(check):
    if not (child := os.fork()):
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(20)  # Ends a child that hangs.
            os._exit(0 if check() else 1)
        finally:
            os._exit(2)
    return os.waitpid(child, 0)[1] == 0


def limits():
    counts = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
    return counts, thread_count()


def works_with(expected):
    return np.allclose(sl.svd(np.diag([3.0, 2.0, 1.0]), 2).s, [3, 2]) and limits() == expected


def test_a_child_forked_during_another_threads_calls_has_its_limit_back():
    stop = threading.Event()

    def call_repeatedly():
        while not stop.is_set():
            parallel_map(abs, range(4))

    before = limits()
    caller = threading.Thread(target=call_repeatedly)
    caller.start()
    try:
        assert all(holds_in_a_child(lambda: works_with(before)) for _ in range(10))
    finally:
        stop.set()
        caller.join()


def test_a_child_forked_by_a_callback_has_its_limit_back():
    with threadpool_limits(2), serial():
        assert holds_in_a_child(lambda: works_with(({2}, 2)))
        assert thread_count() == 1


def test_a_child_forked_while_ctrl_c_is_postponed_hears_it(keyboard):
    def is_interrupted():
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return True

    with uninterrupted(), uninterrupted():
        assert holds_in_a_child(is_interrupted)
