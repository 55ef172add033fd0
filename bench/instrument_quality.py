"""Real noise beside exact TV tuned on the reference. These files guided the training, as its validation."""

import warnings
from typing import NamedTuple

import numpy as np

import pocs_fast as pf
from bench.data import folder
from bench.denoise_quality import tuned_tv
from bench.harness import heading, report

#: Each instrument's files, and the least mean dB over tuned TV.
INSTRUMENTS = {
    "phones": ([f"phone_{n}" for n in range(1, 40, 2)], 0.14),
    "phones, picked as hard": ([f"phone_{n}" for n in range(41, 45)], None),
    "CCD frames": (["ccd_1", "ccd_2"], -0.4),
    "low-dose CT": (["ct_1", "ct_2"], -0.38),
    "fMRI": (["fmri_1", "fmri_2"], -0.16),
    "X-ray counts": (["xray_1", "xray_2"], -0.07),
    "Raman spectra": (["raman_1", "raman_2"], -0.12),
    "sCMOS": (["scmos_2", "scmos_3", "dim_3"], 0.13),
    "depth": (["depth_1", "depth_2"], None),
    "two-photon": (["calcium_1", "calcium_4"], -0.5),
    "radar": (["sar_1", "sar_2"], -0.7),
    "AFM": (["afm_1", "afm_3"], -1),
    "ultrasound": (["ultrasound_2", "ultrasound_4"], -1),
    "perfusion MRI": (["asl_2", "asl_4"], -1.2),
    "patch clamp": (["clamp_2"], None),
    "X-ray scattering": (["saxs_1", "saxs_2"], None),
}


class Pair(NamedTuple):
    noisy: np.ndarray
    reference: np.ndarray
    scored: np.ndarray
    own_variance: float  # of the reference's noise
    masked: bool

    @classmethod
    def load(cls, name):
        with np.load(folder("pairs") / f"{name}.npz") as file:
            x, reference = file["noisy"], file["reference"].astype(float)
            own = 0.0
            if "repeats" in file and not name.startswith("xray"):  # counts are not all equally noisy
                own = np.mean((x - reference) ** 2) / (file["repeats"] + 1)
            return cls(x, reference, file.get("valid", np.ones(x.shape, bool)), own, "valid" in file)

    @property
    def channel_axis(self):
        return -1 if self.noisy.shape[2:] == (3,) else None

    def gain(self, result):
        """In dB over the input."""
        before, after = (np.mean((x - self.reference)[self.scored] ** 2) for x in (self.noisy, result))
        return float(10 * np.log10((before - self.own_variance) / (after - self.own_variance)))

    def denoised(self, turn=lambda x: x, back=lambda x: x, **options):
        x = turn(self.noisy)
        return back(
            pf.denoise(x, channel_axis=self.channel_axis, mask=x > 0 if self.masked else None, **options)
        )

    def tuned(self):
        x = self.noisy.astype(np.float32)
        return tuned_tv(np.where(self.scored, self.reference, x), x, self.channel_axis)

    def turned_gains(self):
        """For each of the other ways to turn and flip the input."""
        if self.noisy.ndim == 1:
            return [self.gain(self.denoised(np.flip, np.flip))]
        turns = [(lambda x, k=k: np.rot90(x, k), lambda x, k=k: np.rot90(x, -k)) for k in (1, 2, 3)]
        flips = [np.flipud, np.fliplr, lambda x: x.swapaxes(0, 1), lambda x: x[::-1, ::-1].swapaxes(0, 1)]
        return [self.gain(self.denoised(*both)) for both in turns + [(flip, flip) for flip in flips]]


def scores(names):
    """For each file: our gain, tuned TV's, and the most that a turn or a flip moves ours."""
    for name in names:
        pair = Pair.load(name)
        ours = pair.gain(pair.denoised())
        yield name, ours, pair.gain(pair.tuned()), max(abs(gain - ours) for gain in pair.turned_gains())


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    heading("dB gained by the default and by tuned TV, and the most that a turn or a flip moves the first")
    rows = {instrument: list(scores(names)) for instrument, (names, _) in INSTRUMENTS.items()}
    for name, *figures in (row for some in rows.values() for row in some):
        print(f"{name:<12}", *(f"{figure:7.2f}" for figure in figures))
    columns = {instrument: np.array([row[1:] for row in some]).T for instrument, some in rows.items()}
    heading("mean dB over tuned TV")
    for instrument, (ours, tuned, _) in columns.items():
        note = f"gains {ours.mean():.2f} against {tuned.mean():.2f}"
        report(instrument, np.mean(ours - tuned), "dB", least=INSTRUMENTS[instrument][1], note=note)
    ours, tuned, _ = columns["phones"]
    report("phones over 3 dB short", 100 * np.mean(ours < tuned - 3), "%", most=10)
    ours, tuned, moved = np.concatenate(list(columns.values()), axis=1)
    report("the worst file", (ours - tuned).min(), "dB", least=-3)
    report("the least gain of any file", ours.min(), "dB", least=0)
    report("the most that a turn or a flip moves a score", moved.max(), "dB", most=0.2)
