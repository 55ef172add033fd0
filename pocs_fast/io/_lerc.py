"""The NaNs of a LERC-compressed TIFF file. They are kept in masks, which tifffile passes over."""

import imagecodecs
import numpy as np
import tifffile

from .._core.types import Array


def restore_nan(data: Array, series: tifffile.TiffPageSeries) -> None:
    """Put NaN into the series' floating-point `data` wherever a tile's or strip's mask has no sample."""
    key, file = series.keyframe, series.keyframe.parent.filehandle
    for planes, page in zip(data.reshape(-1, *key.shaped), series, strict=True):
        assert page is not None
        for index, (offset, count) in enumerate(zip(page.dataoffsets, page.databytecounts, strict=True)):
            file.seek(offset)
            if not count or (valid := imagecodecs.lerc_decode(file.read(count), masks=True)[1]) is None:
                continue
            _, (plane, depth, top, left, _), _ = key.decode(None, index)
            # There is one mask for all of a pixel's samples, or one for each.
            valid = np.moveaxis(valid.reshape(-1, *valid.shape[-2:]), 0, -1)
            part = planes[plane, depth, top : top + valid.shape[0], left : left + valid.shape[1]]
            np.copyto(part, np.nan, where=~valid[: part.shape[0], : part.shape[1]])
