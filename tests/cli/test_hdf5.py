"""HDF5, NeXus, Data Exchange and netCDF-4, checked with h5py and netCDF4."""

import os
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest

import pocs_fast as pf
from pocs_fast import dask
from pocs_fast.cli import main
from tests.cli.support import noisy, put, report, tree

FRAMES = np.stack([noisy(seed=seed) for seed in range(3)])
EACH = np.stack([pf.denoise(frame) for frame in FRAMES])


def described(path, changed=()):
    """Everything in a file but the samples of some datasets."""

    def plain(value, file):
        if isinstance(value, h5py.Reference):
            return file[value].name
        if isinstance(value, np.ndarray | np.void | tuple):
            return (
                [plain(one, file) for one in (value.tolist() if hasattr(value, "tolist") else value)]
                if np.ndim(value) or isinstance(value, np.void)
                else repr(value)
            )
        return repr(value)

    found = {}
    with h5py.File(path) as file:

        def visit(name, link):
            found[name] = [type(link).__name__, getattr(link, "path", None)]
            if isinstance(link, h5py.HardLink):
                node = file[name]
                found[name].append({key: plain(value, file) for key, value in node.attrs.items()})
                if isinstance(node, h5py.Dataset):
                    found[name] += [
                        node.shape,
                        node.maxshape,
                        node.chunks,
                        node.compression_opts,
                        node.shuffle,
                    ]
                    found[name] += [] if name in changed else [node.dtype, plain(node[()], file)]

        file.visititems_links(visit)
        return found | {"": dict(file.attrs), "block": Path(path).read_bytes()[: file.userblock_size]}


def nexus(path="a.nxs", **options):
    with h5py.File(path, "w", userblock_size=512, track_order=True) as file:
        detector = file.create_dataset(
            "entry/instrument/detector/data",
            data=FRAMES,
            chunks=(2, 16, 16),
            maxshape=(None, 32, 40),
            **{"compression": 7, "shuffle": True} | options,
        )
        detector.attrs.update(units="counts", long_name=np.bytes_("fixed"), order=np.arange(3, dtype=">i2"))
        file["entry/instrument/detector/flat"] = noisy(seed=9)
        file["entry/title"], file["entry/data/data"] = "a sample", detector
        file["entry/data/rotation_angle"] = [0.0, 1, 2]
        file["entry/soft"], file["entry/loop"] = h5py.SoftLink(detector.name), file["entry"]
        file["entry/data/rotation_angle"].make_scale("angle")
        detector.dims[0].attach_scale(file["entry/data/rotation_angle"])
        file["entry/data"].attrs.update(NX_class="NXdata", signal="data", axes=["rotation_angle", ".", "."])
        file["entry"].attrs["default"], file.attrs["default"] = "data", "entry"
    with open(path, "r+b") as raw:
        raw.write(b"the user's own block")


@pytest.mark.parametrize("flags", [(), ("--dtype", "float64")])
def test_a_nexus_signal_is_done_and_all_else_is_kept(denoise, flags):
    nexus()
    before = Path("a.nxs").read_bytes()
    assert "entry/instrument" in denoise("a.nxs", "-o", "b.nxs", "--report", "r.jsonl", *flags)
    changed = "entry/data/data", "entry/instrument/detector/data"
    assert described("b.nxs", changed) == described("a.nxs", changed)
    with h5py.File("b.nxs") as file:
        np.testing.assert_array_equal(file["entry/soft"], EACH)
        assert file[changed[0]] == file[changed[1]]
        assert file[changed[0]].dtype == (flags[1] if flags else "float32")
    assert Path("a.nxs").read_bytes() == before
    (line,) = report()
    assert (line["axes"], line["images"]) == ("TYX", ["entry/data/data"])
    assert line["light"] == pytest.approx(1, abs=1e-4)
    assert line["removed"] == pytest.approx(np.std(FRAMES - EACH) / 10, rel=0.1)


def test_data_exchange_and_a_repeated_flag(denoise):
    with h5py.File("a.h5", "w") as file:
        for name in ("data", "data_white", "data_dark"):
            file[f"exchange/{name}"] = FRAMES.astype(">u2")
            file[f"exchange/{name}"].attrs["axes"] = "theta:y:x"
    assert "data_white is copied" in denoise("a.h5", "-o", "b.h5")
    denoise("a.h5", "-o", "c.h5", "--dataset", "/exchange/data_dark", "--dataset", "exchange/data_white")
    for name, done in (("b.h5", ["data"]), ("c.h5", ["data_dark", "data_white"])):
        with h5py.File(name) as file:
            assert [
                key for key, one in file["exchange"].items() if (one[...] != FRAMES.astype("u2")).any()
            ] == done
            assert file["exchange/data"].dtype == ">u2"


def test_without_a_mark_only_a_lone_picture_is_taken(denoise):
    with h5py.File("a.h5", "w") as file:
        file["g/image"], file["g/matrix"], file["trace"] = FRAMES[0], np.eye(4), np.arange(100.0)
        file["g/image_errors"], file["same"] = FRAMES[1], file["g/image"]
    denoise("a.h5", "-o", "b.h5")
    np.testing.assert_array_equal(pf.io.read("b.h5").data, EACH[0])
    with h5py.File("a.h5", "r+") as file:
        file["other"] = FRAMES
    assert "g/image (32, 40), other (3, 32, 40); name a dataset with --dataset" in denoise(
        "a.h5", "-o", "c.h5", code=1
    )
    assert "nothing is no dataset" in denoise("a.h5", "-o", "c.h5", "--dataset", "nothing", code=1)
    with pytest.raises(ValueError, match="dataset="):
        pf.io.read("a.h5")
    assert pf.io.read("a.h5", dataset="trace").axes == "X"
    assert tree(".") == ["a.h5", "b.h5"]


@pytest.mark.parametrize(("kind", "fill"), [("i2", -999), ("f4", None)])
@pytest.mark.parametrize("flags", [(), ("--dtype", "float64")])
def test_netcdf_keeps_its_dimensions_and_its_missing_samples(denoise, kind, fill, flags):
    gaps = np.zeros(FRAMES.shape, bool)
    gaps[:, 4:9, 5:8] = True
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, n in zip(("time", "lat", "lon"), FRAMES.shape, strict=True):
            file.createDimension(name, None if name == "time" else n)
            file.createVariable(name, "f8", name)[:] = np.arange(n)
        file.createVariable("area", "f4", ("lat", "lon"))[:] = FRAMES[1]
        heat = file.createVariable("heat", kind, ("time", "lat", "lon"), zlib=True, fill_value=fill)
        heat.setncatts(
            {"units": "K", "cell_measures": "area: area"} | ({"scale_factor": 0.1} if fill else {})
        )
        heat[:] = np.ma.array(FRAMES, mask=gaps)
    denoise("a.nc", "-o", "b.nc", *flags)
    with netCDF4.Dataset("b.nc") as file:
        assert (file["heat"].dimensions, file["heat"].units) == (("time", "lat", "lon"), "K")
        np.testing.assert_array_equal(file["heat"][:].mask, gaps)
        np.testing.assert_array_equal(file["area"][:], FRAMES[1])
        assert np.std(file["heat"][:] - EACH) < 1


def test_a_large_dataset_goes_block_by_block(denoise, monkeypatch):
    monkeypatch.setattr(dask, "_TASK", 1 << 16)
    volume, sizes, write = noisy((70, 96, 96)), [], h5py.Dataset.__setitem__
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("v", data=volume, chunks=(32, 32, 32), compression="lzf")
    monkeypatch.setattr(h5py.Dataset, "__setitem__", lambda *args: sizes.append(args[2].size) or write(*args))
    assert "taken to be ZYX" in denoise("a.h5", "-o", "b.h5", "--max-size", "200K")
    assert max(sizes) <= 1 << 16
    np.testing.assert_array_equal(pf.io.read("b.h5").data, pf.denoise(volume))


@pytest.mark.parametrize("kind", ["link", "virtual", "raw"])
def test_samples_in_other_files_are_never_written_to(denoise, kind):
    with h5py.File("raw.h5", "w") as file:
        file["d"] = FRAMES[0]
    with h5py.File("a.h5", "w") as file:
        if kind == "link":
            file["image"] = h5py.ExternalLink("raw.h5", "d")
        elif kind == "virtual":
            layout = h5py.VirtualLayout(FRAMES[0].shape, "f4")
            layout[:] = h5py.VirtualSource("raw.h5", "d", FRAMES[0].shape)
            file.create_virtual_dataset("image", layout)
        else:
            file.create_dataset("image", data=FRAMES[0], external=[("raw.bin", 0, FRAMES[0].nbytes)])
    before = {name: Path(name).read_bytes() for name in tree(".")}
    assert "holds its samples itself" in denoise("a.h5", "-o", "out/")
    assert before == {name: Path(name).read_bytes() for name in before}
    os.remove("raw.h5")
    np.testing.assert_array_equal(pf.io.read("out/a.h5").data, EACH[0])
    if kind != "raw":
        assert any(
            words in denoise("a.h5", "-o", "c.h5", "--dataset", "image", code=1)
            for words in ["nowhere" if kind == "link" else "missing"]
        )


def test_a_folder_needs_the_flag(denoise):
    put("in/a.png")
    nexus("in/b.nxs")
    Path("in/c.h5").write_bytes(b"not that")
    assert "only with --dataset" in denoise("in", "-o", "out")
    assert tree("out") == ["a.png"]
    assert "not an HDF5 file" in denoise("in", "-o", "out", "--dataset", "entry/soft", code=1)
    assert tree("out") == ["a.png", "b.nxs"]


def test_a_damaged_chunk_leaves_no_output(denoise):
    nexus(fletcher32=True)
    with h5py.File("a.nxs") as file:
        at = file["entry/soft"].id.get_chunk_info(7).byte_offset
    with open("a.nxs", "r+b") as raw:
        raw.seek(at + 20)
        raw.write(bytes(600))
    assert "unreadable" in denoise("a.nxs", "-o", "b.nxs", code=1)
    assert tree(".") == ["a.nxs"]


def test_deconvolve_and_scripts(denoise):
    put("psf.npy", np.ones((3, 3)))
    put("a.npy", FRAMES)
    pf.io.write("a.h5", pf.io.read("a.npy", axes="TYX"))
    assert main(["deconvolve", "a.h5", "-o", "b.h5", "--psf", "psf.npy"]) == 0
    image = pf.io.read("b.h5")
    assert image.axes == "TYX"
    assert pf.snr(pf.deconvolve(FRAMES[1], np.ones((3, 3))), image.data[1]) > 35
    pf.io.write("b.h5", image.with_data(EACH))
    np.testing.assert_array_equal(pf.io.read("b.h5").data, EACH)
    assert "from an HDF5 store only" in denoise("a.h5", "-o", "c.tif", code=1)


@pytest.mark.parametrize(("kind", "dtype"), [("i2", "float32"), ("u2", "int32"), ("f4", "float64")])
def test_netcdfs_default_fill_stays_missing_in_another_dtype(denoise, kind, dtype):
    gaps = np.random.default_rng(0).random(FRAMES[0].shape) < 0.02
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, size in zip("yx", gaps.shape, strict=True):
            file.createDimension(name, size)
        file.createVariable("heat", kind, ("y", "x"))[:] = np.ma.array(FRAMES[0].astype(kind), mask=gaps)
    denoise("a.nc", "-o", "b.nc", "--dtype", dtype)
    with netCDF4.Dataset("b.nc") as file:
        assert file["heat"].dtype == dtype
        np.testing.assert_array_equal(file["heat"][:].mask, gaps)


def test_floats_become_integers_unless_some_are_missing(denoise):
    with h5py.File("a.h5", "w") as file:
        file["whole"] = FRAMES[0]
        file["holed"] = np.where(np.eye(*FRAMES[0].shape), np.nan, FRAMES[0])
    denoise("a.h5", "-o", "b.h5", "--dataset", "whole", "--dtype", "uint8")
    with h5py.File("b.h5") as file:
        assert file["whole"].dtype == np.uint8
        np.testing.assert_allclose(file["whole"], EACH[0], atol=0.51)
    error = denoise("a.h5", "-o", "c.h5", "--dataset", "holed", "--dtype", "uint8", code=1)
    assert "holed has missing samples, which uint8 cannot mark" in error


@pytest.mark.parametrize("cost", ["auto", "tgv", "trend"])
def test_spectra_take_the_costs_that_cannot_go_block_by_block(denoise, cost):
    counts = np.random.default_rng(0).poisson(200 + 150 * np.sin(np.arange(300) / 20), (2, 300))
    counts[0, 7] = -1
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("counts", data=counts, fillvalue=-1).attrs["interpretation"] = "spectrum"
    flags = ["--dataset", "counts", "--cost", cost]
    denoise("a.h5", "-o", "b.h5", *flags, "--dtype", "float64", "--report", "r.jsonl")
    wanted = np.where(counts < 0, -1, [pf.denoise(one, cost, mask=one >= 0) for one in counts])
    with h5py.File("b.h5") as file:
        np.testing.assert_allclose(file["counts"], wanted, atol=0.05)
    assert 0.8 < report()[0]["removed"] < 1.1
    denoise("a.h5", "-o", "c.h5", *flags, "--save-plan", "plan.json", "--plot", "plot.png")
    with h5py.File("c.h5") as file:
        assert file["counts"].dtype == counts.dtype
        assert np.std(file["counts"][:] - wanted) < 3


def test_data_exchange_has_default_axes(denoise):
    with h5py.File("a.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = FRAMES, [0.0, 60, 120]
    denoise("a.h5", "-o", "b.h5")
    with h5py.File("b.h5") as file:
        np.testing.assert_allclose(file["exchange/data"], EACH, atol=0.01)


def test_a_long_user_block_and_a_latin_1_name_are_kept(denoise):
    with h5py.File("a.h5", "w", userblock_size=8192) as file:
        file["picture"], file[b"current in \xb5A"] = FRAMES[0], [1, 2]
    denoise("a.h5", "-o", "b.h5")
    with h5py.File("b.h5") as file:
        assert (file.userblock_size, list(file[b"current in \xb5A"])) == (8192, [1, 2])
        np.testing.assert_allclose(file["picture"], EACH[0], atol=0.01)


def test_classic_netcdf_names_its_converter_whatever_the_output(denoise):
    netCDF4.Dataset("a.nc", "w", format="NETCDF3_CLASSIC").close()
    assert "nccopy" in denoise("a.nc", "-o", "b.nc", code=1)


def test_a_mixed_folder_is_not_warned_of_the_flags_that_it_needs(denoise):
    put("in/a.png")
    with h5py.File("in/b.h5", "w") as file:
        file["picture"] = FRAMES[0]
    error = denoise("in", "-o", "out", "--dataset", "picture", "--columns", "2")
    assert "--dataset" not in error
    assert error.count("--columns is for CSV files, and no input is one") == 1


def test_clipping_within_a_block_is_in_the_report(denoise):
    with h5py.File("a.h5", "w") as file:
        file["picture"] = (10 * FRAMES[0]).astype(np.uint16)
    assert "a.h5: warning: results" in denoise(
        "a.h5", "-o", "b.h5", "--dtype", "uint8", "--report", "r.jsonl"
    )
    assert "cut off at 255" in report()[0]["warnings"][0]


def test_a_psf_in_the_same_format_is_matched_by_its_letters(denoise):
    psf = np.outer([1, 4, 6, 4, 1], [0, 1, 8, 1, 0.0])
    for name, data, axes in (("a.h5", FRAMES[0], "y:x"), ("yx.h5", psf, "y:x"), ("xy.h5", psf.T, "x:y")):
        with h5py.File(name, "w") as file:
            file["exchange/data"] = data
            file["exchange/data"].attrs["axes"] = axes
    for name in ("yx.h5", "xy.h5"):
        assert main(["deconvolve", "a.h5", "--psf", name, "-o", f"by_{name}"]) == 0
    np.testing.assert_allclose(pf.io.read("by_xy.h5").data, pf.io.read("by_yx.h5").data, atol=0.01)
