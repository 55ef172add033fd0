"""What a cost declares about itself."""

from typing import NamedTuple


class Traits(NamedTuple):
    """What `denoise`, `deconvolve` and `reconstruct` may assume of a cost. The defaults assume nothing.

    Attributes
    ----------
    non_negative : bool
        No value is below zero.
    shift_invariant : bool
        Adding a constant to the data does not change the value.
    mixes_channels : bool
        The cost suits a linear mixture of channels, such as luminance and chrominance, as well as a channel.
    separable : bool
        The value is a sum of like terms over the samples, so that patches stand for a whole array.
    fixed_shape : bool
        The cost takes arrays of one shape only.
    reach : int or None
        The subgradient at a sample depends only on samples of its own channel that are at most this far away
        along each axis. Steps of such a cost follow a noise map, and run in blocks and in Dask chunks.
    takes_noise_map : bool
        `Cost.with_noise_map` gives a cost whose prox follows a noise map.
    takes_spacing : bool
        The cost has an attribute `spacing`, which a call may set on a copy.
    channel_axis : int or None
        The axis that the cost takes for channels. It is then given all of them at once.
    order : int or None
        The order of the derivatives whose sizes the cost adds up: 0 for an ℓ1 norm and 1 for TV.

    Examples
    --------
    >>> pf.TV().traits.reach, pf.L2().traits.separable
    (1, False)
    """

    non_negative: bool = False
    shift_invariant: bool = False
    mixes_channels: bool = False
    separable: bool = False
    fixed_shape: bool = False
    reach: int | None = None
    takes_noise_map: bool = False
    takes_spacing: bool = False
    channel_axis: int | None = None
    order: int | None = None
