"""The real pictures that scenes are cut from. The tests and benchmarks use none of them."""

import io
import subprocess
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import skimage.data
from PIL import Image

from .chance import Array

#: Debian's packages of freely licensed wallpapers, and of a game's photographed surfaces.
PACKAGES = (
    "lomiri-wallpapers-16.04",
    "lomiri-wallpapers-20.04",
    "mate-backgrounds",
    "plasma-workspace-wallpapers",
    "ufoai-textures",
)
_SAMPLES = ("chelsea", "coffee", "coins", "hubble_deep_field", "immunohistochemistry", "retina", "rocket")
# Wallpapers that are drawings, or copies at another size.
_NO_PHOTOGRAPHS = ("abstract", "desktop", "Fossa", "Painting", "umang", "analogpattern", "5120", "x1")
_SURFACES = ("tex_nature", "tex_material", "tex_terrain", "tex_streets", "tex_dirt", "tex_buildings/carpet")
# Wallpapers are scaled down at least this much, which leaves next to none of their own noise.
_REDUCTION = 2
_LONGEST = 1500
_SMALLEST = 256


class Library(NamedTuple):
    """8-bit colour pictures."""

    photographs: list[Array]
    textures: list[Array]


def samples() -> Library:
    """scikit-image's pictures alone, which need no download."""
    found = [np.asarray(Image.fromarray(getattr(skimage.data, name)()).convert("RGB")) for name in _SAMPLES]
    return Library(found, found)


def load(folder: Path) -> Library:
    """All pictures. The packages are fetched and unpacked into the folder if they are not there."""
    for package in PACKAGES:
        if not (folder / package).exists():
            subprocess.run(["apt-get", "download", package], cwd=folder, check=True)
            subprocess.run(
                ["dpkg-deb", "-x", next(folder.glob(f"{package}_*.deb")), folder / package], check=True
            )
    return Library([*samples().photographs, *_wallpapers(folder)], list(_textures(folder)))


def _wallpapers(folder: Path) -> Iterator[Array]:
    for path in sorted(folder.rglob("*.jpg")):
        name = path.relative_to(folder).as_posix().replace("2560x1600", "")
        if not path.is_symlink() and "screenshot" not in name and not any(w in name for w in _NO_PHOTOGRAPHS):
            with Image.open(path) as picture:
                factor = max(_REDUCTION, max(picture.size) / _LONGEST)
                size = round(picture.width / factor), round(picture.height / factor)
                yield np.asarray(picture.convert("RGB").resize(size, Image.Resampling.LANCZOS))


def _textures(folder: Path) -> Iterator[Array]:
    with zipfile.ZipFile(next(folder.rglob("0textures.pk3"))) as archive:
        for name in sorted(archive.namelist()):
            is_picture = name.endswith((".png", ".jpg")) and not any(
                w in name for w in ("_nm", "_gm", "_way")
            )
            if is_picture and any(surface in name for surface in _SURFACES):
                with Image.open(io.BytesIO(archive.read(name))) as picture:
                    if min(picture.size) >= _SMALLEST:
                        yield np.asarray(picture.convert("RGBA"))[..., :3]
