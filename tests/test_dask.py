import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster, wait

import pocs_fast as pf
from bench.data import noisy
from pocs_fast import dask as chunked
from tests.support import balls, camera, hard_cases

HARD = hard_cases()
IMAGE = noisy(camera(4), 20)


@pytest.mark.parametrize("name", HARD)
def test_chunks_change_no_bit(name):
    x, options = HARD[name]
    uneven = tuple((1, n // 2, 2, n - n // 2 - 3) if n > 3 else (1,) * n for n in x.shape)
    result = chunked.denoise(da.from_array(x, chunks=uneven), **options)
    assert result.chunks == uneven
    np.testing.assert_array_equal(result.compute(), pf.denoise(x, **options), strict=True)


@pytest.mark.parametrize("name", HARD)
def test_tasks_that_read_a_store_change_no_bit(name, monkeypatch):
    monkeypatch.setattr(chunked, "_TASK", 1)
    x, options = HARD[name]
    plan, source = pf.calibrate(x, **options), zarr.array(x, chunks=[n // 3 + 1 for n in x.shape])
    assert chunked._reading.store_of(da.from_zarr(source)) is source
    np.testing.assert_array_equal(chunked.denoise(da.from_zarr(source), plan=plan), plan.apply(x))
    np.testing.assert_array_equal(
        chunked.denoise(-da.from_zarr(source).astype(int), plan=plan), plan.apply(-x.astype(int))
    )


def test_chunks_far_smaller_than_the_halo():
    plan = pf.calibrate(IMAGE, alpha=2)
    assert plan.steps > 9
    np.testing.assert_array_equal(
        chunked.denoise(da.from_array(IMAGE, (3, 50)), plan=plan), plan.apply(IMAGE)
    )


def test_a_large_array_is_sampled_and_then_left_lazy():
    read = []

    def make(block_id=None):
        read.append(block_id)
        return noisy(camera(4), 20, block_id)

    array = da.map_blocks(make, chunks=((128,) * 64,) * 2, meta=IMAGE[:0, :0])
    result = chunked.denoise(array)
    assert 0 < len(read) <= 128
    assert pf.snr(camera(4), result[128:256, 128:256].compute()) > pf.snr(camera(4), IMAGE) + 3


def test_store_rounds_one_frame_into_shards(monkeypatch):
    monkeypatch.setattr(chunked, "_TASK", 1)
    x = np.stack([noisy(balls(30), 9, seed) for seed in range(2)])
    target = zarr.create_array({}, shape=x.shape, chunks=(1, 8, 8, 8), shards=(1, 16, 16, 16), dtype="u1")
    plan = pf.calibrate(x[1])
    chunked.store(zarr.array(x), target, plan, index=(1, *[slice(None)] * 3)).compute()
    np.testing.assert_array_equal(target[:], [0 * x[0], plan.apply(x[1]).round().clip(0, 255)])


def test_a_lost_worker_does_not_change_the_result():
    x = noisy(camera(2), 20)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        result = chunked.denoise(da.from_array(x, 64)).persist()
        wait(result, timeout=60)
        holder = next(iter(client.who_has(result).values()))[0]
        client.restart_workers([holder], timeout=60)
        np.testing.assert_array_equal(result.compute(), pf.denoise(x))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "exact"},
        {"mask": IMAGE[1:] > 0},
        {"cost": pf.TV(True)},
        {"cost": "l1"},
        {"callback": print},
        {"out": IMAGE},
        {"full_output": True},
        {"sigma": 1, "plan": pf.calibrate(IMAGE)},
    ],
    ids=list,
)
def test_what_cannot_be_chunked_is_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        chunked.denoise(da.from_array(IMAGE, 50), **options)


def test_an_exact_plan_and_nan_are_refused():
    with pytest.raises(ValueError, match="exact"):
        chunked.denoise(IMAGE, plan=pf.calibrate(IMAGE, method="exact"))
    with pytest.raises(ValueError, match="NaN"):
        chunked.denoise(IMAGE * np.nan)
