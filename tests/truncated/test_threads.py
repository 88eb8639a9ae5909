"""Work that is shared among threads comes out as if one thread had done it."""

import threading

import numpy as np
import pytest

from truncell._support import thread_map

PATIENCE = 60  # seconds; only a failing test waits so long


def on_each_of(threads, function):
    """``function`` of each number below ``threads``, all at once, so no thread takes two."""
    together = threading.Barrier(threads, timeout=PATIENCE)

    def at_once(item):
        together.wait()
        return function(item)

    return thread_map(at_once, range(threads), threads)


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("size", [0, 1, 3, 200])
def test_results_keep_their_order(threads, size):
    assert thread_map(str, range(size), threads) == [str(k) for k in range(size)]


def test_the_caller_is_one_of_the_threads():
    taken_by = set(on_each_of(3, lambda _: threading.get_ident()))
    assert len(taken_by) == 3
    assert threading.get_ident() in taken_by


def test_work_within_an_item_stays_on_its_thread():
    def stays(_):
        inner = thread_map(lambda _: threading.get_ident(), range(50), 2)
        return set(inner) == {threading.get_ident()}

    assert on_each_of(2, stays) == [True, True]


def test_the_earliest_items_error_is_raised_though_a_later_one_came_first():
    has_failed = threading.Event()

    def fail(item):
        if item == 0:
            has_failed.wait(PATIENCE)
        has_failed.set()
        raise ValueError(f"item {item}")

    with pytest.raises(ValueError, match="item 0"):
        thread_map(fail, range(100), 2)


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_a_failure_drops_the_rest_and_leaves_the_threads_usable(error):
    begun = []

    def fail(item):
        begun.append(item)
        raise error

    with pytest.raises(error):
        thread_map(fail, range(100), 2)
    assert len(begun) <= 2
    assert on_each_of(2, str) == ["0", "1"]


def test_an_interruption_does_not_wait_for_another_threads_item():
    caller, released, finished = threading.get_ident(), threading.Event(), []

    def interrupted(_):
        if threading.get_ident() == caller:
            raise KeyboardInterrupt
        finished.append(released.wait(PATIENCE))

    with pytest.raises(KeyboardInterrupt):
        on_each_of(2, interrupted)
    assert finished == []
    released.set()


def test_every_thread_has_the_callers_error_settings():
    with np.errstate(divide="raise"):
        assert on_each_of(3, lambda _: np.geterr()["divide"]) == ["raise"] * 3
