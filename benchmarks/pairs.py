"""The importer of real pairs: how well it finds a known lens, how long a fit takes, and its memory."""

import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import click
import numpy as np
import torch

from bokehbench import Dataset, get_method, images
from bokehbench.base.devices import CPU, hardware, timed
from bokehbench.photos.pairs.fitting import GAMMA, Shift, fit_targets


@click.group(help=__doc__)
def main() -> None:
    print(hardware(CPU))


@main.command()
@click.argument("dataset")
def accuracy(dataset: str) -> None:
    """Each lens of a traced DATASET as a pair of its own, with a wrong exposure and a shift of 1 px."""
    rng, errors = np.random.default_rng(0), []
    for sample in Dataset(dataset):
        for number, lens in enumerate(sample.lenses):
            exposure = torch.tensor(np.exp(rng.uniform(-0.7, 0.3) + rng.normal(0, 0.05, 3))).float()[:, None, None]
            moved = Shift(*rng.permutation([0, rng.choice([-1, 1])]).tolist())
            target = images.quantise(moved(sample.bokeh(number)) * exposure ** (1 / GAMMA))
            (fit,) = fit_targets(sample.image, sample.disparity, [target], [None], None)
            gain = np.abs(np.array(fit.gain) * exposure.numpy().ravel() - 1).max()
            is_undone = fit.shift[:2] == (-moved.x, -moved.y)
            errors.append((abs(fit.lens.blur / lens.blur - 1), abs(fit.lens.focus - lens.focus), gain, is_undone))
    (blur, focus, gain, _), found = np.median(errors, 0), sum(error[3] for error in errors)
    print(
        f"{len(errors)} pairs. Median error: blur {blur:.1%}, focus {focus:.3f}, gain {gain:.1%}; {found} shifts found"
    )


@main.command()
@click.argument("dataset")
def speed(dataset: str) -> None:
    """Fitting the first scene of an imported DATASET, against Scatter on each of its targets. Use an idle machine."""
    sample = Dataset(dataset)[0]
    targets = [sample.bokeh(number) for number in range(len(sample.lenses))]

    def fit() -> None:
        fit_targets(sample.image, sample.disparity, targets, [lens.f_number for lens in sample.lenses], None)

    render = get_method("scatter").prepare(sample.image, sample.disparity)
    fitting, *scatter = (
        min(timed(work, CPU)[1] for _ in range(2)) for work in (fit, *(partial(render, lens) for lens in sample.lenses))
    )
    print(f"{list(sample.disparity.shape)}: fitting {len(targets)} targets takes {fitting:.2f} s")
    for lens, seconds in zip(sample.lenses, scatter):
        print(f"Scatter at f/{lens.f_number:g}, blur {lens.blur:.0f}: {seconds:.2f} s, {seconds / fitting:.1f}x")


@main.command()
@click.argument("dataset")
def memory(dataset: str) -> None:
    """The peak of importing 10 and then 100 pairs, made of the first scene of DATASET at 768 px."""
    sample = Dataset(dataset)[0]
    shape = images.shape_at(sample.disparity.shape, 768)
    pictures = {"sharp": sample.image, "blurred": sample.bokeh(0), "maps": sample.disparity[None]}
    for count in (10, 100):
        with tempfile.TemporaryDirectory() as folder:
            for name, picture in pictures.items():
                small = images.shrink(picture, shape)
                for number in range(count):
                    images.save_image(small.roll(number, 2), Path(folder, name, f"{number}.png"))
            command = [sys.executable, "-m", "bokehbench", "import", "pairs", "sharp", "blurred", "--disparity", "maps"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
        print(f"{count} scenes: at most {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    main()
