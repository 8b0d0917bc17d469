"""Every built-in method's time in one run: python benchmarks/methods.py DATASET... [--out results/times.csv]

Run it on an idle machine. It takes each set's first scene, and half of its lenses: each blur and focus as often.
"""

from functools import partial
from pathlib import Path

import click
import numpy as np
import pandas as pd

from bokehbench import Dataset, Lens, get_method
from bokehbench.base.devices import hardware, pick_device, timed
from bokehbench.base.memory import reuse_memory
from bokehbench.catalogue import RUNNABLE, version_of


@click.command(help=__doc__)
@click.argument("datasets", nargs=-1, required=True)
@click.option("--out", type=Path, help="For the site's plot of score against time.")
@click.option("--method", "names", multiple=True, help="Only these, and Scatter.")
@click.option("--device", default="auto")
def main(datasets: tuple[str, ...], out: Path | None, names: tuple[str, ...], device: str) -> None:
    reuse_memory()
    target, rows = pick_device(device), []
    methods = {name: get_method(name) for name in (["scatter", *names] if names else RUNNABLE) if name != "identity"}
    for dataset in map(Dataset, datasets):
        sample = dataset[0]
        image, disparity = sample.image.to(target), sample.disparity.to(target)
        lenses = [lens for n, lens in enumerate(sample.lenses) if (n + n // 4) % 2 == 0]
        for name, method in methods.items():
            method.prepare(image[:, ::8, ::8], disparity[::8, ::8])(Lens(20, 0.5))  # compiles
            render, prepare = timed(partial(method.prepare, image, disparity), target)
            _, first = timed(partial(render, lenses[0]), target)
            seconds = np.array([timed(partial(render, lens), target)[1] for lens in lenses])
            prepare += max(first - seconds[0], 0)  # what a method leaves for its first lens
            largest = seconds[[lens.blur == lenses[-1].blur for lens in lenses]].mean()
            rows.append(
                {
                    "dataset_id": dataset.manifest.dataset_id,
                    "method": name,
                    "version": version_of(name),
                    "hardware": hardware(target),
                    "prepare_seconds": prepare,
                    "lens_seconds": seconds.mean(),
                    "at_largest_blur": largest + prepare / len(sample.lenses),
                }
            )
    table = pd.DataFrame(rows)
    if out:
        table.drop(columns="at_largest_blur").to_csv(out, index=False, float_format="%.3f", lineterminator="\n")
    times = table.pivot(index="method", columns="dataset_id", values="at_largest_blur")
    print(f"{hardware(target)}. At the largest blur, with each lens's share of prepare, Scatter takes (s):")
    print(times.loc["scatter"].round(2).to_string(), "and the others this many times as long:", sep="\n")
    print((times / times.loc["scatter"]).round(1).to_string())


if __name__ == "__main__":
    main()
