"""What the simulator's steps hand on to each other."""

from dataclasses import dataclass

from .chance import Array


@dataclass
class Shot:
    """A simulated measurement, and the truth about it."""

    clean: Array
    #: The noise that a `Noise` should describe: without outliers, and before any clipping that it names.
    noise: Array
    #: What was recorded, if that is not their sum.
    recorded: Array | None = None
    #: Where there is noise at all, and where samples are not missing.
    live: Array | None = None
    valid: Array | None = None
    coloured: bool = False
    follows_intensity: bool = False
    follows_position: bool = False
    clipped: tuple[bool, bool] = (False, False)
    #: Whether the noise is added to a value that has a meaning beyond any limit, so that clipping biases it.
    additive: bool = True
    #: Whether the variance grows as the square of the intensity, and so is more in an uneven block.
    quadratic: bool = False
    outliers: bool = False
    spikes: bool = False
    #: The share and the size of the outliers or spikes.
    lone: tuple[float, float] = (0.0, 0.0)
    grain: bool = False

    @property
    def noisy(self) -> Array:
        return self.clean + self.noise if self.recorded is None else self.recorded
