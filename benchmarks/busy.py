"""How much a busy machine slows `score`: python benchmarks/busy.py DATASET

It times the command when idle, and beside one spinning process for each core. Run it on an otherwise idle machine.
"""

import os
import subprocess
import sys
import tempfile
import time

METHODS = ("scatter", "deepfocus", "mpib")


def seconds(policy: str | None) -> float:
    environment = {key: value for key, value in os.environ.items() if not key.startswith("OMP_")}
    environment |= {"OMP_WAIT_POLICY": policy} if policy else {}
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "bokehbench", "score", sys.argv[1], "--scenes", "1", "--out", out]
        start = time.perf_counter()
        subprocess.run([*command, "--method", *METHODS], env=environment, check=True, capture_output=True)
        return time.perf_counter() - start


seconds(None)  # compiles
idle = seconds(None)
spinners = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in os.sched_getaffinity(0)]
try:
    busy, spinning = seconds(None), seconds("active")
finally:
    for spinner in spinners:
        spinner.kill()
print(f"Idle {idle:.1f} s. Busy {busy:.1f} s: {busy / idle:.1f}x. With OMP_WAIT_POLICY=active: {spinning / idle:.1f}x")
