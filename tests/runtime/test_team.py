"""Threads that share a kernel's items."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nlmlearn import NonlocalDenoiser, denoise
from nlmlearn.runtime import team
from nlmlearn.runtime.jit import kernel
from nlmlearn.runtime.team import share, work

LARGE = 10**9


@kernel
def visit(job, visits, visitors, rounds):
    low, high, thread = share(job)
    for item in range(low, high):
        value = 1.0
        for _ in range(rounds):
            value = np.sqrt(value + item)
        visits[item] += value > 0
        visitors[item] = thread


def visited(count, threads, rounds=0, values=LARGE):
    visits, visitors = np.zeros((2, count), int)
    visit(work(count, threads, values), visits, visitors, rounds)
    assert (visits == 1).all()
    return set(visitors.tolist())


@given(st.integers(0, 500), st.integers(1, 5), st.sampled_from([0, 100]))
def test_each_item_is_done_once_by_a_thread_with_a_valid_number(count, threads, rounds):
    assert visited(count, threads, rounds) <= set(range(threads))


def test_helpers_take_part_in_large_jobs_only():
    assert any(visited(200, 2, 5000) == {0, 1} for _ in range(200))
    assert visited(200, 2, 5000, values=1000) == {0}


def test_short_jobs_from_several_callers_do_not_mix():
    def call(seed):
        return sum(len(visited(count % 9 + 1, 3)) > 0 for count in range(seed, seed + 3000))

    with ThreadPoolExecutor(3) as callers:
        assert list(callers.map(call, range(3))) == [3000] * 3


def test_helpers_leave_when_there_is_no_work():
    visited(100, 3)
    helpers = list(team._team(100, 3, LARGE)._helpers.values())
    assert [helper.result(60) for helper in helpers] == [None, None]


def test_the_caller_works_alone_if_no_helper_comes(monkeypatch):
    release = threading.Event()
    with ThreadPoolExecutor(1) as busy, ThreadPoolExecutor(1) as caller:
        busy.submit(release.wait)
        monkeypatch.setattr(team, "pool", lambda: busy)
        try:
            assert caller.submit(visited, 100, 2, 100).result(60) == {0}
        finally:
            release.set()


def test_two_helpers_never_hold_one_number(monkeypatch):
    crew, present, counts = team._Team(2), [], []

    def help_out(thread):
        present.append(thread)
        time.sleep(0.02)
        counts.append(len(present))
        present.pop()

    monkeypatch.setattr(crew.board, "help", help_out)
    with ThreadPoolExecutor(2) as helpers:
        list(helpers.map(crew._work_as, [1, 1]))
    assert counts == [1, 1]


@pytest.mark.parametrize("channels", [1, 3])
def test_results_do_not_depend_on_the_number_of_threads(channels, rng):
    image = (rng.normal(0, 9, (270, 250, channels)) + np.arange(250)[:, None]).astype(np.float32)
    results = [
        [
            denoise(image, preset="fast", **options),
            NonlocalDenoiser(sigma=9, **options).fit_transform(image),
        ]
        for options in ({"channel_axis": -1, "n_threads": n} for n in (1, 2, 5))
    ]
    np.testing.assert_array_equal(results[1:], [results[0]] * 2)
