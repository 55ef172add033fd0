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
