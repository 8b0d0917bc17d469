"""What a process of its own adds to scoring a method: python benchmarks/isolation.py DATASET

Run it on an idle machine. A method is scored by name in its own process, and as an object in this one. The difference
of two whole runs is smaller than their noise, so the boundary is timed around a method that does nothing, and set
against the time of scoring the example method.
"""

import runpy
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from bokehbench import Dataset, evaluate
from bokehbench.base.devices import CPU, hardware, timed
from bokehbench.base.memory import reuse_memory
from bokehbench.harness.inputs import Feed
from bokehbench.harness.method_entry import MethodEntry
from bokehbench.harness.running import close_methods
from bokehbench.methods.names import MethodName

EXAMPLE, SCENES = Path(__file__).resolve().parents[1] / "examples/two_layers.py", 4


def boundary(method: Any, dataset: Dataset) -> tuple[float, float]:
    """Return the seconds to start a method, and to get a scene's pictures from it."""
    entry, sample = MethodEntry(method), dataset[0]

    def scene() -> None:
        with entry.open(sample, Feed().inputs(dataset, sample, with_map=True), CPU) as prepared:
            for lens in range(len(sample.lenses)):
                prepared.predict(lens)

    _, start = timed(lambda: (entry.start(CPU), entry.describe(dataset, Feed(), CPU)), CPU)
    each = sorted(timed(scene, CPU)[1] for _ in range(SCENES + 1))[SCENES // 2]
    close_methods()
    return start, each


reuse_memory()
dataset = Dataset(sys.argv[1])
with tempfile.TemporaryDirectory() as folder:
    idle = Path(folder, "idle.py")
    idle.write_text("def render(image, disparity, lens):\n    return image\n")
    isolated, here = (
        boundary(one, dataset) for one in (MethodName.parse(f"{idle}:render"), runpy.run_path(str(idle))["render"])
    )
example = runpy.run_path(str(EXAMPLE))["render"]
scoring = min(timed(partial(evaluate, dataset, example, scenes=1), CPU)[1] for _ in range(2))
start, each = (ours - plain for ours, plain in zip(isolated, here))
print(f"{hardware(CPU)}: scoring takes {scoring:.1f} s a scene; isolation adds {each:.2f} s, and {start:.1f} s once")
for scenes in (2, 20, 100):
    print(f"{scenes} scenes: {(start + scenes * each) / (scenes * scoring):+.1%}")
