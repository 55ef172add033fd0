"""Time whole calls of whichever pocs_fast is imported. Each line of input is a job, and gets its SNR
and its seconds.

It uses only released names, so that `call_speed` can run it under an earlier build.
"""

import json
import statistics
import sys
import time
import warnings

import numpy as np

import pocs_fast as pf


def seconds(call):
    """The median of a burst."""
    found = []
    while sum(found) < 0.05:
        start = time.perf_counter()
        call()
        found.append(time.perf_counter() - start)
    return statistics.median(found)


def denoise(path, options):
    with np.load(path) as file:
        clean, x = file["clean"], file["x"]
    options["channel_axis"] = -1 if x.ndim == 3 else None
    return pf.snr(clean, pf.denoise(x, **options)), seconds(lambda: pf.denoise(x, **options))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for job in map(json.loads, sys.stdin):
        print(json.dumps(denoise(*job)), flush=True)
