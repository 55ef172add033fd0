import itertools
import multiprocessing
import pickle
import sys
import sysconfig
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import joblib
import numpy as np
import pytest
import threadpoolctl
from joblib.externals import loky

import pocs_fast as pf
from bench.data import noisy
from pocs_fast._core import parallel
from tests.support import camera, hard_cases, run_python

FRAMES = [noisy(camera(step), 20, step) for step in (2, 8, 3, 9, 4, 10)]
EXPECTED = [pf.denoise(frame) for frame in FRAMES]


def assert_expected(results):
    for found, expected in zip(results, EXPECTED, strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("jobs", [None, 1, 3])
def test_results_come_in_order(jobs):
    assert_expected(pf.denoise_batch(FRAMES, jobs=jobs))


def test_an_endless_source_that_reuses_its_buffer_is_read_lazily():
    taken, buffer = [], np.empty_like(FRAMES[1])

    def source():
        for i in itertools.count():
            taken.append(i)
            yield np.add(FRAMES[1], 1000 * i, out=buffer)

    results = pf.denoise_batch(source(), jobs=2)
    assert not taken
    means = [result.mean() for result in itertools.islice(results, 10)]
    np.testing.assert_allclose(means, FRAMES[1].mean() + 1000 * np.arange(10), rtol=1e-5)
    assert len(taken) <= 14


def test_arrays_run_side_by_side():
    both = threading.Barrier(2, timeout=30)
    results = pf.denoise_batch(FRAMES[:2], jobs=2, callback=lambda i, w: both.wait() >= 0, full_output=True)
    assert [info.iterations for _, info in results] == [1, 1]


def test_a_plan_is_shared():
    plan = pf.calibrate(FRAMES[0])
    np.testing.assert_array_equal(list(pf.denoise_batch(FRAMES, plan=plan))[1], plan.apply(FRAMES[1]))


def test_errors_come_in_their_turn():
    def failing():
        yield from FRAMES[:2]
        raise OSError("disk")

    for source, error, words in [
        ([*FRAMES[:2], [np.nan]], ValueError, "array 2"),
        (failing(), OSError, "disk"),
    ]:
        results = pf.denoise_batch(source, jobs=2)
        assert len(list(itertools.islice(results, 2))) == 2
        with pytest.raises(error, match=words):
            next(results)


@pytest.mark.parametrize(
    "options",
    [{"out": FRAMES[0]}, {"sigam": 1}, {"jobs": 0}, {"plan": "plan.json"}, {"executor": 4}],
    ids=list,
)
def test_bad_options_are_refused_at_once(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        pf.denoise_batch(FRAMES, **options)


@pytest.mark.parametrize(
    ("given", "split"), [((None, None), (8, 1)), ((3, None), (3, 2)), ((None, 4), (2, 4))]
)
def test_cores_are_not_oversubscribed(given, split, monkeypatch):
    monkeypatch.setattr(parallel, "budget", lambda: 8)
    assert parallel.split_cores(*given) == split


@pytest.mark.skipif(not pf.build_info()["openmp"], reason="needs OpenMP")
def test_threadpoolctl_limits_the_jobs():
    with threadpoolctl.threadpool_limits(1):
        assert parallel.split_cores(None, None) == (1, 1)


def test_inside_thread_pools_and_joblib():
    with ThreadPoolExecutor(3) as pool:
        assert_expected(pool.map(pf.denoise, FRAMES))
    assert_expected(joblib.Parallel(2)(joblib.delayed(pf.denoise)(frame) for frame in FRAMES))


@pytest.mark.parametrize("method", ["spawn"] + ["fork"] * (sys.platform == "linux"))
def test_inside_multiprocessing(method):
    code = f"""
        import multiprocessing, numpy as np, pocs_fast as pf
        frames = np.random.default_rng(0).normal(np.tri(300), 0.2, (3, 300, 300))
        first = list(pf.denoise_batch(frames, jobs=2, threads=2))
        with multiprocessing.get_context("{method}").Pool(2) as pool:
            print(np.array_equal(first, pool.map_async(pf.denoise, frames).get(60)))
    """
    assert run_python(code).stdout == "True\n"


def processes():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


def cluster():
    return distributed.Client(n_workers=1, processes=False, protocol="inproc://", dashboard_address=None)


@pytest.mark.parametrize("make", [ThreadPoolExecutor, processes, loky.ProcessPoolExecutor, cluster])
def test_any_executor_gives_the_same_bits_in_order_and_is_left_running(make):
    plan = pf.calibrate(FRAMES[0], "fv")
    with make() as pool:
        executor = pool.get_executor() if make is cluster else pool
        assert_expected(pf.denoise_batch(iter(FRAMES), executor=executor))
        found = pf.denoise_batch(FRAMES * 9, executor=executor, plan=plan)
        np.testing.assert_equal(list(found), [plan.apply(frame) for frame in FRAMES] * 9)
        ((_, info),) = pf.denoise_batch(FRAMES[:1], executor=executor, full_output=True)
        assert info.noise == pf.estimate_noise(FRAMES[0])
        results = pf.denoise_batch([FRAMES[1], [np.nan]], executor=executor, max_iter=1)
        with pytest.warns(pf.ConvergenceWarning, match="max_iter=1"):
            next(results)
        with pytest.raises(ValueError, match="array 1"):
            next(results)


@pytest.mark.parametrize("given", ["executor", "client", "one worker"])
def test_a_cluster_is_filled_and_equal_arrays_get_separate_results(given):
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "scheduler_port": 0}
    with distributed.Client(n_workers=6, threads_per_worker=3, processes=False, **options) as client:
        limited = {"workers": next(iter(client.nthreads()))} if given == "one worker" else {}
        executor = client if given == "client" else client.get_executor(**limited)
        taken = itertools.count()
        results = pf.denoise_batch((FRAMES[1] for _ in taken), executor=executor)
        first, second = next(results), next(results)
        results.close()
    assert next(taken) == 2 * (3 if limited else 18) + 1
    assert not np.shares_memory(first, second)
    np.testing.assert_equal([first, second], [pf.denoise(FRAMES[1])] * 2)


def test_an_executor_is_fed_lazily():
    taken = itertools.count()
    with ThreadPoolExecutor(2) as pool:
        results = pf.denoise_batch((FRAMES[1] for _ in taken), executor=pool)
        assert len(list(itertools.islice(results, 5))) == 5
    assert next(taken) <= 9


@pytest.mark.parametrize("name", hard_cases())
def test_plans_and_noise_pickle(name):
    x, options = hard_cases()[name]
    plan = pf.calibrate(x, **options)
    copy = pickle.loads(pickle.dumps(plan))
    np.testing.assert_array_equal(copy.apply(x), plan.apply(x))
    assert copy.noise == plan.noise


@pytest.mark.parametrize(
    "cost", [pf.TV(True), pf.FilteredVariation(), pf.L1() + 2 * pf.L2(), pf.Entropy()], ids=repr
)
def test_costs_pickle(cost):
    x = np.abs(FRAMES[1])
    expected = cost.prox(x, 5)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(cost)).prox(x, 5), expected)


def test_threads_that_meet_in_every_cache_get_the_same_bits():
    code = """
        import sys, threading, numpy as np, pocs_fast as pf
        from concurrent.futures import ThreadPoolExecutor
        sys.setswitchinterval(1e-6)
        rng, start = np.random.default_rng(0), threading.Barrier(6)
        scene = 20 + 99 * np.tri(70, 90)[..., None] * [1, 0.8, 0.6]
        cases = [(rng.poisson(scene[..., 0]), {}), (rng.normal(scene), {"channel_axis": -1, "refine": True}),
                 (rng.normal(scene[30, :, 0]), {}), (rng.normal(scene[..., 1], 9), {"cost": "fv"})]
        def work(_):
            start.wait()
            return [pf.denoise(x, **options) for x, options in cases * 3]
        for found in ThreadPoolExecutor(6).map(work, range(6)):
            np.testing.assert_equal(found, [pf.denoise(x, **options) for x, options in cases] * 3)
        print(getattr(sys, "_is_gil_enabled", lambda: True)())
    """
    run = run_python(code, PYTHON_GIL="")
    assert run.stdout == f"{not sysconfig.get_config_var('Py_GIL_DISABLED')}\n", run.stderr
