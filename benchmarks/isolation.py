"""What a process of its own adds to scoring a method: python benchmarks/isolation.py DATASET

Run it on an idle machine. The example method is scored by name, in its own process, and as an object, in this one.
"""

import runpy
import sys
from functools import partial
from pathlib import Path

from bokehbench import evaluate
from bokehbench.base.devices import CPU, hardware, timed
from bokehbench.base.memory import reuse_memory

EXAMPLE, SCENES = Path(__file__).resolve().parents[1] / "examples/two_layers.py", 4

reuse_memory()
methods = {"isolated": f"{EXAMPLE}:render", "here": runpy.run_path(str(EXAMPLE))["render"]}
evaluate(sys.argv[1], "identity", scenes=1)  # compiles, and loads LPIPS
seconds = {name: timed(partial(evaluate, sys.argv[1], one, scenes=SCENES), CPU)[1] for name, one in methods.items()}
print(f"{hardware(CPU)}, {SCENES} scenes: {seconds}: {seconds['isolated'] / seconds['here'] - 1:+.1%}")
