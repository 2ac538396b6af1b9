import itertools
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sketchlin._runtime import interrupts, threads
from sketchlin._runtime.calling_thread import on_calling_thread, served_fold
from sketchlin._runtime.threads import parallel_map, single_threaded_blas, thread_count


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_workers_follow_the_blas_limit_and_do_not_nest():
    for limit in (1, 2):
        with threadpool_limits(limit):
            assert thread_count() == limit
            seen = parallel_map(lambda item: (item, thread_count(), blas_threads()), range(5))
            assert seen == [(item, 1, {1}) for item in range(5)]
            assert blas_threads() == {limit}


@pytest.mark.parametrize("first_out", [0, 1])
def test_overlapping_threads_restore_the_limit_in_either_order(first_out):
    before, count = blas_threads(), thread_count()
    holds = [single_threaded_blas(), single_threaded_blas()]
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        pools = [one, other]
        for thread, hold in zip(pools, holds, strict=True):
            thread.submit(hold.__enter__).result()
            assert thread.submit(blas_threads).result() == {1}
            assert thread.submit(thread_count).result() == count
        for index in (first_out, 1 - first_out):
            pools[index].submit(holds[index].__exit__, None, None, None).result()
        assert blas_threads() == before
        # threadpoolctl ignores other threads while one that set a limit keeps its control.
        with threadpool_limits(1):
            assert blas_threads() == {1}


@pytest.mark.parametrize("at", [0, 500])
def test_ctrl_c_stops_and_joins_every_thread(keyboard, at):
    done = []

    def work(item):
        if item == at:
            signal.raise_signal(signal.SIGINT)
        time.sleep(0.002)
        done.append(item)

    before = set(threading.enumerate())
    with threadpool_limits(2):
        with pytest.raises(KeyboardInterrupt):
            parallel_map(work, range(1000))
        assert blas_threads() == {2}
    assert set(threading.enumerate()) <= before and len(done) < 500


def is_interrupted_at(place, job):
    """Press Ctrl-C at that call or return of this thread, if the job has so many."""
    events, pressed = itertools.count(), []

    def profile(frame, event, _):
        if event in ("call", "c_return") and next(events) == place:
            pressed.append(True)
            signal.raise_signal(signal.SIGINT)

    try:
        sys.setprofile(profile)
        job()
        sys.setprofile(None)
    except KeyboardInterrupt:
        pass
    return bool(pressed)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    "job",
    [
        lambda: parallel_map(abs, range(4)),
        lambda: served_fold(range(2), int, lambda *_: on_calling_thread(int)),
    ],
    ids=["parallel", "served"],
)
def test_ctrl_c_at_any_moment_leaves_no_lock_limit_or_thread(keyboard, job):
    before = set(threading.enumerate())
    with threadpool_limits(2):
        place = 0
        while is_interrupted_at(place, job):
            assert not threads._lock._is_owned()
            assert set(threads._blas_counts().values()) == {2} and thread_count() == 2
            assert set(threading.enumerate()) <= before
            assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
            place += 1
    assert place > 100


def test_a_later_ctrl_c_gets_out_of_code_that_is_stuck(keyboard, monkeypatch):
    monkeypatch.setattr(interrupts, "_PATIENCE", 0.001)
    reached = []
    with pytest.raises(KeyboardInterrupt), interrupts.uninterrupted():
        for press in range(2):
            signal.raise_signal(signal.SIGINT)
            reached.append(press)
            time.sleep(0.002)
    assert reached == [0]


def test_a_handler_that_does_not_raise_loses_no_work(keyboard):
    heard = []
    signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    with threadpool_limits(2):
        done = parallel_map(lambda item: item or signal.raise_signal(signal.SIGINT), range(6))
    assert heard == [True] and done == [None, 1, 2, 3, 4, 5]


def test_a_limit_around_a_worker_thread_is_not_squared():
    """threadpoolctl 3.8 lets only the thread that set a limit change it."""

    def job():
        return parallel_map(lambda _: (threading.get_ident(), max(blas_threads())), range(2))

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        assert sum(dict(pool.submit(job).result()).values()) == 2


def test_a_limit_that_had_no_effect_restores_nothing():
    hold = single_threaded_blas()
    with ThreadPoolExecutor(1) as pool:
        before = blas_threads()
        with threadpool_limits(3):
            pool.submit(hold.__enter__).result()
            had_effect = blas_threads() == {1}
            if had_effect:
                pool.submit(hold.__exit__, None, None, None).result()
        if not had_effect:
            pool.submit(hold.__exit__, None, None, None).result()
        assert blas_threads() == before


class PerThreadBlas(threading.local):
    """Stands in for MKL, and for threadpoolctl's controller of it."""

    filepath, internal_api, num_threads = "libmkl_rt.so", "mkl", 4

    @contextmanager
    def limit(self, limits):
        before, self.num_threads = self.num_threads, limits
        yield
        self.num_threads = before


def test_a_limit_for_one_thread_holds_beside_the_calls_of_another(monkeypatch):
    blas = PerThreadBlas()
    monkeypatch.setattr(threads, "blas_libraries", lambda: [blas])
    monkeypatch.setattr(threads, "_controller_of", lambda _: blas)
    hold = single_threaded_blas()
    with ThreadPoolExecutor(1) as other:
        other.submit(hold.__enter__).result()
        for limit in (1, 2):
            with blas.limit(limit):
                assert thread_count() == limit
                seen = served_fold(
                    range(8), int, lambda *_: on_calling_thread(int) + blas.num_threads
                )
                assert len(seen) == limit and set(seen) == {1}
        other.submit(hold.__exit__, None, None, None).result()


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        ({}, 6),
        ({"OMP_NUM_THREADS": "2"}, 2),
        ({"OMP_NUM_THREADS": "3,1"}, 3),
        ({"OMP_NUM_THREADS": "99"}, 6),
        ({"OMP_NUM_THREADS": "4", "VECLIB_MAXIMUM_THREADS": "1"}, 1),
        ({"OMP_NUM_THREADS": "0", "VECLIB_MAXIMUM_THREADS": "many"}, 6),
    ],
)
def test_without_a_known_blas_the_environment_and_the_affinity_hold(monkeypatch, variables, count):
    monkeypatch.setattr(threads, "blas_libraries", list)
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    assert thread_count() == count
