"""Run the benchmarks, each in a process of its own. Keep the machine otherwise idle.

The exit code is 1 if one fails, or if a row misses its target.
"""

import argparse
import platform
import subprocess
import sys

import pocs_fast as pf
from bench.harness import MISS

NAMES = [
    "call_speed",
    "denoise_speed",
    "real_speed",
    "nonlocal_speed",
    "prox_speed",
    "sensing_speed",
    "inverse_speed",
    "geometry_speed",
    "volume_speed",
    "batch_speed",
    "kernel_rates",
    "denoise_quality",
    "order_quality",
    "noise_cases",
    "noise_quality",
    "instrument_quality",
    "seeds",
    "doubt",
    "nonlocal_quality",
    "sensing_quality",
    "deconvolve_quality",
    "inverse_quality",
]

parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; default: all")
names = parser.parse_args().names or NAMES
if unknown := set(names) - set(NAMES):
    parser.error(f"no such benchmark: {', '.join(unknown)}")
print(platform.platform(), pf.build_info(), flush=True)
faults = []
for name in names:
    with subprocess.Popen([sys.executable, "-m", f"bench.{name}"], stdout=subprocess.PIPE, text=True) as run:
        for line in run.stdout:
            print(line, end="", flush=True)
            faults += [f"{name}: {' '.join(line.split())}"] * (MISS in line)
    faults += [f"{name}: failed"] * bool(run.returncode)
sys.exit("\n".join(["", *faults]) if faults else 0)
