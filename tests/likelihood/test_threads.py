import threading
import time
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
        list(side_by_side([first, second], cores=2))
    assert list(held.values()) == ["first", "second"]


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
        list(side_by_side([failing, lambda: list(in_threads(step, range(3000), 2))], cores=2))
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
