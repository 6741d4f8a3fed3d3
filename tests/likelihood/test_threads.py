import threading
import time
import warnings
from concurrent.futures import Future

import pytest

from bayes_bm.errors import held_back, warn
from bayes_bm.likelihood.threads import in_threads, side_by_side


def test_jobs_warn_in_their_order_whichever_ends_first():
    second_is_done = threading.Event()

    def first():
        second_is_done.wait(30)
        warn("first")

    def second():
        warn("second")
        second_is_done.set()

    with held_back() as held:
        side_by_side([first, second], cores=2)
    assert list(held.values()) == ["first", "second"]


def overlapping_silence():
    """Two jobs that silence warnings as libraries do. The first to begin is the first to end."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with warnings.catch_warnings(action="ignore"):
            first_in.set()
            second_in.wait(30)
        warn("first")
        first_out.set()

    def second():
        first_in.wait(30)
        with warnings.catch_warnings(action="ignore"):
            second_in.set()
            first_out.wait(30)
            time.sleep(0.05)  # the first job's result has arrived by now

    return first, second


def test_a_job_that_silences_warnings_loses_none_of_another_s():
    with warnings.catch_warnings(record=True, action="always") as caught:
        side_by_side(overlapping_silence(), cores=2)
    assert [str(each.message) for each in caught] == ["first"]


def test_threads_leave_the_filters_of_warnings_as_they_were():
    before = list(warnings.filters)
    with held_back():
        list(in_threads(lambda job: job(), overlapping_silence(), 2))
    assert warnings.filters == before


def test_the_warnings_of_finished_jobs_outlive_a_later_error():
    with held_back() as held, pytest.raises(ZeroDivisionError):
        side_by_side([lambda: warn("first"), lambda: 1 / 0], cores=2)
    assert list(held.values()) == ["first"]


def test_an_error_in_one_job_stops_the_other():
    started, done = threading.Event(), []

    def failing():
        started.wait(30)
        raise ZeroDivisionError

    def step(item):
        started.set()
        time.sleep(0.01)
        done.append(item)

    with pytest.raises(ZeroDivisionError):
        side_by_side([failing, lambda: list(in_threads(step, range(3000), 2))], cores=2)
    assert 0 < len(done) < 3000


def test_no_wait_for_a_result_is_endless_and_a_timeout_of_the_work_is_passed_on(monkeypatch):
    waits, result = [], Future.result

    def noted(future, timeout=None):
        waits.append(timeout if not future.done() else 0)
        return result(future, timeout)

    def fail(item):
        raise TimeoutError

    monkeypatch.setattr(Future, "result", noted)
    assert list(in_threads(lambda x: time.sleep(x) or x, [0.5, 0], 2)) == [0.5, 0]
    assert None not in waits
    with pytest.raises(TimeoutError):
        list(in_threads(fail, [1, 2], 2))
