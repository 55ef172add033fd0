"""Run the benchmarks, each in a process of its own. Keep the machine otherwise idle."""

import argparse
import platform
import subprocess
import sys

import pocs_fast as pf

NAMES = [
    "denoise_speed",
    "real_speed",
    "nonlocal_speed",
    "prox_speed",
    "sensing_speed",
    "inverse_speed",
    "batch_speed",
    "kernel_rates",
    "denoise_quality",
    "noise_cases",
    "noise_quality",
    "instrument_quality",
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
codes = [subprocess.call([sys.executable, "-m", f"bench.{name}"]) for name in names]
sys.exit(any(codes))
