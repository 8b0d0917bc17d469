"""Whole jobs, in this checkout and in an earlier one: python benchmarks/against_release.py FOLDER

Run it on an idle machine, with the photo pack fetched. Each job runs once at a tiny size first, to compile.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bokehbench.base.devices import CPU, hardware

STREAM = """
import itertools, time, torch
from bokehbench.generator import TrainingStream
torch.set_num_threads(1)  # as in a loader's worker
samples = iter(TrainingStream())
list(itertools.islice(samples, 100))  # fills the caches of pictures
start = time.perf_counter()
list(itertools.islice(samples, 100))
print(time.perf_counter() - start)
"""


def python(checkout: Path, *arguments: str) -> str:
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run([sys.executable, "-P", *arguments], env=environment, check=True, capture_output=True)
    return done.stdout.decode()


def generate(checkout: Path, recipe: str, *options: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        python(checkout, "-m", "bokehbench", "generate", recipe, "--workers", "2", "--out", folder, *options)
        return time.perf_counter() - start


def report(job: str, before: float, now: float) -> None:
    print(f"{job}: {before:.1f} s before, {now:.1f} s now: {before / now:.2f}x", flush=True)


if __name__ == "__main__":
    checkouts = Path(sys.argv[1]).resolve(), Path(__file__).resolve().parents[1]
    print(hardware(CPU))
    for checkout in checkouts:
        generate(checkout, "mini", "--scenes", "2")
    for recipe in ("test-constant", "test-varying"):
        report(f"4 scenes of {recipe}", *(generate(checkout, recipe, "--scenes", "4") for checkout in checkouts))
    report("100 samples of TrainingStream", *(float(python(checkout, "-c", STREAM)) for checkout in checkouts))
