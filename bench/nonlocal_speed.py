"""The time and memory of both refinements, beside BM3D and BM4D, which are told sigma. Two threads."""

import numpy as np

import pocs_fast as pf
from bench.data import noisy, photograph, volume
from bench.harness import heading, optional, peak_growth, race, report, speedup
from bench.nonlocal_quality import psnr

SIGMA = 25


def against(name, clean, refine, peer, least=None, repeats=3):
    x, results = noisy(clean, SIGMA), {}
    times = race(
        lambda: results.update(ours=pf.denoise(x, refine=refine, threads=2)),
        lambda: results.update(peer=peer(x)),
        repeats=repeats,
    )
    note = f"PSNR {psnr(clean, results['ours']):.2f} against {psnr(clean, results['peer']):.2f} dB"
    speedup(f"{name}, refine={refine!r}", *times, least=least, note=note)


def vector_bm3d(vapoursynth, step, search):
    """Both passes of the AVX2 BM3D. It runs a frame on one thread, so it gets two overlapping halves."""
    core = vapoursynth.core
    core.num_threads, options = 2, {"sigma": 4 / 3 * SIGMA, "block_step": step, "bm_range": search}

    def run(x):
        half, rows = len(x) // 2, len(x) // 2 + search + 8
        parts = x[:rows] / 255, x[-rows:] / 255
        blank = core.std.BlankClip(width=x.shape[1], height=rows, format=vapoursynth.GRAYS, length=2)

        def fill(n, f):
            frame = f.copy()
            np.asarray(frame[0])[...] = parts[n]
            return frame

        clip = core.std.ModifyFrame(blank, blank, fill)
        clip = core.bm3dcpu.BM3D(clip, ref=core.bm3dcpu.BM3D(clip, **options), **options)
        top, bottom = (np.array(frame[0]) for frame in clip.frames(prefetch=2))
        return 255 * np.vstack([top[:half], bottom[half - len(x) :]])

    return run


def large_call():
    x = noisy(photograph(4096), SIGMA)
    out = np.ones_like(x)
    pf.denoise(x[:64, :64], refine="nonlocal")
    return lambda: pf.denoise(x, refine="nonlocal", out=out, threads=2)


def main():
    if bm3d := optional("bm3d"):
        heading("against the bm3d package, which is a slow BM3D")
        against("512²", photograph(512), "nonlocal", lambda x: bm3d.bm3d(x, SIGMA), 25)
    if bm4d := optional("bm4d"):
        heading("against bm4d")
        against("64³", volume(64), "nonlocal", lambda x: bm4d.bm4d(x, SIGMA), 25, 2)
    if vapoursynth := optional("vapoursynth"):
        heading("against vapoursynth-bm3dcpu, the fastest BM3D for processors that we know")
        against("step 3, range 19", photograph(512), "nonlocal", vector_bm3d(vapoursynth, 3, 19), 1, 7)
        for refine in (True, "nonlocal"):
            against("step 4, range 9", photograph(512), refine, vector_bm3d(vapoursynth, 4, 9), repeats=7)

    heading('refine="nonlocal": scaling and memory; float32')
    small, large = noisy(photograph(512), SIGMA), noisy(photograph(4096), SIGMA)
    times = race(
        *(lambda x=x: pf.denoise(x, refine="nonlocal", threads=2) for x in (small, large)), repeats=3
    )
    report("time a pixel, 4096² over 512²", times[1] / 64 / times[0], "x", most=1.3)
    report("memory beyond input and output, 4096², in inputs", peak_growth(large_call) / large.nbytes, most=2)


if __name__ == "__main__":
    main()
