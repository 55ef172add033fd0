"""The dtype policy, and the checks of input and output arrays."""

import math
from typing import Any

import numpy as np

from .. import _kernels
from .._kernels.threads import effective_n_threads
from .info import warn
from .types import Array, Shape

# Clipping matters if a result leaves the range by this share of the largest value. Edges overshoot by less.
_MAX_OVERSHOOT = 0.25
# Clipping also matters if it takes this share of the results' total magnitude.
_MAX_CLIPPED_SHARE = 0.02

# glibc does not count a block of 32 MiB or more.
_LARGEST_KEPT = 31 << 20
_REAL = frozenset(map(np.dtype, "fd"))
_WORKING = frozenset(map(np.dtype, "fdFD"))


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The dtype that data of `dtype` are computed and returned in."""
    if dtype in _WORKING:
        return dtype
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    return np.dtype(np.float32 if dtype.itemsize <= (4 if dtype.kind == "f" else 2) else np.float64)


def numeric(name: str, x: Any, *, allow_complex: bool = False) -> Array:
    """`x` as a non-empty numeric array, neither copied nor converted."""
    if type(x) is not np.ndarray:
        x, valid = _converted(name, x)
        if valid is not None:
            raise ValueError(f"{name} has masked samples, which are not supported here; fill them in first")
    array: Array = x
    if array.dtype.kind == "c" and not allow_complex:
        raise TypeError(f"{name} is complex, which is not supported here; pass its real and imaginary parts")
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not dtype {array.dtype}")
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}); it needs at least one sample")
    return array


def native(x: Array, dtype: np.dtype[Any] | None = None) -> Array:
    """`x` as the kernels take it: aligned, in C order and in its working dtype. Copies if it must."""
    x = np.asarray(x, working_dtype(x.dtype) if dtype is None else dtype, order="C")
    return x if x.flags.aligned else x.copy()


def is_working(x: Array) -> bool:
    """Whether `x` is aligned and in its working dtype."""
    return x.dtype in _WORKING and x.flags.aligned


def is_native(x: Array) -> bool:
    """Whether `native(x)` is `x` itself."""
    flags = x.flags
    return x.dtype in _WORKING and flags.c_contiguous and flags.aligned


def copy_boxes(x: Array, starts: Array, out: Array, threads: int) -> None:
    """Fill (channels, boxes, planes, rows, columns) with the boxes of planar `x` that have these corners."""
    if x.dtype == out.dtype and x.dtype in _REAL and x.flags.aligned and out.flags.aligned:
        _kernels.channels.copy_boxes(x, starts, out, effective_n_threads(threads, out.size))
        return
    for index, start in enumerate(starts.tolist()):
        box = (slice(first, first + side) for first, side in zip(start, out.shape[2:], strict=True))
        for channel, values in zip(out[:, index], x[:, *box], strict=True):
            channel[...] = values  # NumPy is slow to interleave all channels at once


def as_real(x: Array) -> Array:
    """A native array as a flat real view, with real and imaginary parts interleaved."""
    flat = x.reshape(-1)
    return flat.view(flat.real.dtype) if x.dtype.kind == "c" else flat


def require_finite(
    name: str, x: Array, threads: int = 1, cure: str = "remove or replace them"
) -> tuple[float, float] | None:
    """Raise if `x` holds NaN or infinity, and return the range of a float's parts. Copies nothing."""
    if x.dtype.kind not in "fc":
        return None
    if is_native(x):
        ends = _kernels.reductions.value_range(as_real(x), effective_n_threads(threads, x.size // 4))
    else:
        parts = (x.real, x.imag) if x.dtype.kind == "c" else (x,)
        ends = float(np.min([part.min() for part in parts])), float(np.max([part.max() for part in parts]))
    if not (math.isfinite(ends[0]) and math.isfinite(ends[1])):
        raise ValueError(f"{name} holds NaN or infinite values; {cure}")
    return ends


def floating(name: str, x: Any, *, allow_complex: bool = False, threads: int = 1) -> Array:
    """`x` checked and native. It may be the caller's own array, so it must not be written."""
    array = native(numeric(name, x, allow_complex=allow_complex))
    require_finite(name, array, threads)
    return array


def check_weights(name: str, weights: Any, weighted: str) -> Array:
    """Weights in double precision: none negative, and not all zero. `weighted` says what they weigh."""
    each = floating(name, weights).astype(np.float64)
    if each.min() < 0:
        raise ValueError(f"{name} holds a negative weight, {each.min():g}; each must be zero or more")
    if not each.any():
        raise ValueError(f"{name} is zero everywhere, which leaves no {weighted}")
    return each


def unwrap(name: str, x: Any) -> tuple[Array, Array | None]:
    """The data of an array or masked array, and which samples it marks as valid."""
    data, valid = (x, None) if type(x) is np.ndarray else _converted(name, x)
    return numeric(name, data, allow_complex=True), valid


def _converted(name: str, x: Any) -> tuple[Array, Array | None]:
    """Another library's array as NumPy's, and which samples are valid if some are marked as missing."""
    library = type(x).__module__.partition(".")[0]
    if getattr(x, "requires_grad", False) is True or (library == "jax" and "Tracer" in type(x).__name__):
        cure = "call it outside jax.grad and jax.jit" if library == "jax" else f"pass {name}.detach()"
        raise TypeError(f"{name} needs gradients or is being traced, but pocs_fast has no gradients; {cure}")
    if library in ("dask", "dask_expr") and hasattr(x, "compute"):  # `np.asarray` would drop its mask
        return _converted(name, x.compute())
    if hasattr(x, "resolve_conj"):  # PyTorch
        if x.device.type != "cpu":
            raise TypeError(f"{name} is on the device {x.device}; pass {name}.cpu()")
        x = (x.float() if str(x.dtype) == "torch.bfloat16" else x).resolve_conj().resolve_neg().numpy()
    elif library == "pandas" and (dtype := _nullable_dtype(x)) is not None:
        x = np.ma.array(x.to_numpy(dtype, na_value=0), mask=np.asarray(x.isna()))
    elif library == "netCDF4" and hasattr(x, "shape"):  # a variable has its mask only once it is read
        x = x[...]
    hidden: Any = getattr(x, "_mask", False)
    try:
        data = np.asarray(x.data if np.any(hidden) else x)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    return data.astype(np.float32) if data.dtype.name == "bfloat16" else data, ~hidden if np.any(
        hidden
    ) else None


def _nullable_dtype(table: Any) -> np.dtype[Any] | None:
    """The plain dtype for pandas' data, if some column has a dtype with gaps, such as Float64."""
    dtypes = list(table.dtypes) if getattr(table, "ndim", 1) == 2 else [getattr(table, "dtype", None)]
    plain = [getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes]
    numbers = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in plain)
    return np.result_type(*plain) if numbers and any(hasattr(one, "numpy_dtype") for one in dtypes) else None


def as_flags(mask: Any) -> Array:
    """A mask as booleans."""
    given = numeric("mask", mask)
    if given.dtype.kind != "b" and ((given != 0) & (given != 1)).any():
        raise ValueError("mask must hold True for valid samples and False for missing ones, or 1 and 0")
    return given.astype(bool, copy=False)


def check_out(out: Any, shape: Shape, dtype: np.dtype[Any]) -> None:
    """Raise unless `out` is None or can take a result of this shape and dtype."""
    if out is None:
        return
    if not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a NumPy array, not a {type(out).__name__}")
    if out.shape != shape:
        raise ValueError(f"out has shape {out.shape}; it must have the result's shape {shape}")
    if out.dtype.newbyteorder("=") != dtype:
        raise TypeError(f"out has dtype {out.dtype}; it must have the result's dtype {dtype}")
    if not out.flags.writeable:
        raise ValueError("out is read-only; pass a writable array")


def deliver(result: Array, out: Array | None) -> Array:
    """`result`, or `out` holding it."""
    if out is None or out is result:
        return result
    out[...] = result
    return out


def warn_of_overflow(result: Array, dtype: np.dtype[Any], bits: int | None = None) -> None:
    """Warn if clipping to an integer dtype, of `bits` bits, loses a material part of a result."""
    if dtype.kind not in "iu" or not result.size:
        return
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max if bits is None else (1 << bits) - 1
    for limit, sign, extreme in ((high, 1, np.fmax), (low, -1, np.fmin)):
        overshoot = sign * (float(extreme.reduce(result, None)) - limit)
        if not overshoot > 1:  # rounding alone moves a sample nearly as far
            continue
        values = result[np.isfinite(result)].astype(np.result_type(result, np.float32), copy=False)
        clipped = np.maximum(sign * (values - float(limit)) - 1, 0).sum(dtype=np.float64)
        total = np.abs(values).sum(dtype=np.float64)
        if overshoot > _MAX_OVERSHOOT * high or clipped > _MAX_CLIPPED_SHARE * total:
            warn(f"results are cut off at {limit}; to keep them, pass --dtype float32", UserWarning)


def read_only(x: Array) -> Array:
    """A view of `x` that a callback cannot write through."""
    view = x.view()
    view.flags.writeable = False
    return view


def whole_lines(samples: int) -> int:
    """`samples` rounded up to fill whole cache lines, of 64 bytes, in single or double precision."""
    line = 64 // np.dtype(np.float32).itemsize
    return -(-samples // line) * line


def aligned(shape: Shape, dtype: np.dtype[Any], lead: int = 0, *, zeroed: bool = True) -> Array:
    """An array that starts on a cache line, where vector loads are fastest, after `lead` spare samples."""
    size = math.prod(shape)
    spare = np.empty(lead + size + 16, dtype)
    if zeroed:  # np.zeros would leave each page to fault twice, on reading and on writing
        spare.fill(0)
    skip = lead + -_kernels.runtime.address(spare[lead:]) % 64 // dtype.itemsize
    return spare[skip : skip + size].reshape(shape)


def make_room(size: int) -> None:
    """Let about so many bytes of temporary arrays be reused, rather than fetched from the system each time.

    glibc keeps freed memory up to twice the largest block that it has had back, and returns the rest.
    Faulting those pages in again can take a third of a call. The block made here is never touched.
    The threshold stays raised, as after any array of that size; docs/batch.md says why.
    """
    np.empty(min(size // 2, _LARGEST_KEPT), np.uint8)


def storable(values: Array, dtype: np.dtype[Any], bits: int | None = None) -> Array:
    """Values rounded and clipped so that casting them to `dtype`, of `bits` bits, cannot wrap around."""
    if dtype.kind == "c":
        return values
    if dtype.kind == "f":
        if values.dtype.kind == "f" and values.itemsize <= dtype.itemsize:
            return values
        largest = np.finfo(dtype).max
        return np.where(np.isinf(values), values, values.clip(-largest, largest))
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max if bits is None else (1 << bits) - 1
    if values.dtype.kind in "iu":
        own = np.iinfo(values.dtype)
        clipped: Array = values.clip(max(low, own.min), min(high, own.max))
        return clipped
    if np.isnan(values).any():
        raise ValueError(f"the result has NaN, which {dtype.name} cannot hold")
    rounded: Array = np.rint(values, dtype=np.result_type(values, dtype, np.float32))
    if dtype.itemsize < 8:
        return rounded.clip(low, high, out=rounded)
    # As a float the largest 64-bit integer rounds up, and would wrap around when cast.
    over = rounded >= float(high)
    exact: Array = np.where(over, 0, rounded.clip(float(low), None)).astype(dtype)
    exact[over] = high
    return exact


def split_parts(planar: Array) -> Array:
    """A planar array, C-ordered, with a second axis for its real and imaginary parts."""
    if planar.dtype.kind != "c":
        return np.ascontiguousarray(planar)[:, None]
    return np.ascontiguousarray(np.stack([planar.real, planar.imag], axis=1))


def parts_in_batch(batch: Array) -> Array:
    """A (channels, batch, ...) array, native and real: imaginary parts follow the real ones in the batch."""
    batch = native(batch)
    return native(np.concatenate([batch.real, batch.imag], axis=1)) if batch.dtype.kind == "c" else batch


def from_parts(parts: Array, dtype: np.dtype[Any]) -> Array:
    """The inverse of `parts_in_batch`, for data of this dtype."""
    if dtype.kind != "c":
        return parts
    real, imaginary = np.split(parts, 2, axis=1)
    joined: Array = real + 1j * imaginary
    return joined


def join_parts(parts: Array) -> Array:
    """The inverse of `split_parts`."""
    joined: Array = parts[:, 0] if parts.shape[1] == 1 else parts[:, 0] + 1j * parts[:, 1]
    return joined
