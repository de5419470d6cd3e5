import os
import signal
import subprocess
import sys
import threading
import time
from contextvars import ContextVar

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from fracpde.backends.threads import ThreadPool


def side_by_side(*tasks):
    """The tasks, made to wait for each other, so that each needs its own thread."""
    barrier = threading.Barrier(len(tasks), timeout=30)
    return [lambda task=task: (barrier.wait(), task())[1] for task in tasks]


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.mark.parametrize("size", [1, 2, 5])
def test_results_come_in_the_order_of_the_tasks(size):
    with ThreadPool(size) as team:
        for count in [*range(8)] * 50:
            assert team.run([lambda n=n: n for n in range(count)]) == list(range(count))


def test_a_team_of_one_starts_no_thread():
    with ThreadPool(1) as team:
        assert team.run([threading.active_count] * 2) == [threading.active_count()] * 2


def test_helpers_see_the_callers_context_and_error_state():
    variable = ContextVar("variable")
    with ThreadPool(2) as team:
        for value in ("raise", "ignore"):
            variable.set(value)
            with np.errstate(over=value):
                seen = team.run(side_by_side(*[lambda: (variable.get(), np.geterr()["over"])] * 2))
            assert seen == [(value, value)] * 2


def test_the_first_exception_is_raised_and_the_team_goes_on():
    with ThreadPool(3) as team:
        with pytest.raises(ZeroDivisionError):
            team.run(side_by_side(int, lambda: 1 / 0, lambda: [][0]))
        assert team.run(side_by_side(int, str, list)) == [0, "", []]


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with SIGINT ignored."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


def test_an_interrupt_waits_for_the_tasks_under_way(interruptible):
    finished = []

    def task():
        if threading.current_thread() is not threading.main_thread():
            time.sleep(0.02)
            signal.raise_signal(signal.SIGINT)
            time.sleep(0.05)
            finished.append(True)

    with ThreadPool(2) as team:
        with pytest.raises(KeyboardInterrupt):
            team.run(side_by_side(task, task))
        assert finished
        assert team.run(side_by_side(int, str)) == [0, ""]


def test_a_task_may_use_the_team_itself():
    with ThreadPool(2) as team:
        assert team.run(side_by_side(*[lambda: team.run([int, str])] * 2)) == [[0, ""]] * 2


def test_threads_end_with_the_outermost_block_and_start_again():
    before, team = threading.active_count(), ThreadPool(2)
    for _ in range(2):
        with team:
            with team:
                team.run(side_by_side(int, int))
            team.run(side_by_side(int, int))
        assert threading.active_count() == before


def test_blas_is_restored_even_if_teams_leave_out_of_turn():
    with threadpool_limits(2):
        before, first, second = blas_threads(), ThreadPool(2), ThreadPool(1)
        first.__enter__()
        with second:
            first.__exit__()
            assert blas_threads() <= {1}
        assert blas_threads() == before


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="no CPU affinity on this system")
def test_the_callers_affinity_gives_the_size_and_is_left_alone():
    cores = os.sched_getaffinity(0)
    assert ThreadPool().size == len(cores)
    with ThreadPool(2) as team:
        team.run(side_by_side(int, int))
        assert os.sched_getaffinity(0) == cores


def test_an_open_team_does_not_block_the_interpreters_exit():
    script = """
from fracpde.backends.threads import ThreadPool
def steps():
    with ThreadPool(2) as team:
        yield team.run([int, int])
abandoned = steps()
next(abandoned)
ThreadPool(2).__enter__().run([int, int])
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
