"""Real pairs: how well the importer finds a known lens and place, its memory, and what a better blur could gain."""

import resource
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import click
import numpy as np
import pandas as pd
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from bokehbench import Dataset, Lens, get_method, images
from bokehbench.base.devices import CPU, hardware
from bokehbench.formats.results import find_runs, image_id
from bokehbench.formats.samples import Sample
from bokehbench.photos.pairs.placing import Placement
from bokehbench.protocol.lens import GAMMA
from bokehbench.protocol.measures import USUAL_COLUMNS

_TILES_PX = (64, 32, 16)
_RADII_PX = (0, *np.geomspace(0.75, 48, 25))


@click.group(help=__doc__)
def main() -> None:
    print(hardware(CPU))


@main.command()
@click.argument("dataset")
@click.option("--lenses", default=2, help="Of each scene.")
def accuracy(dataset: str, lenses: int) -> None:
    """Make pairs of a traced DATASET with a wrong exposure and place, import them, and score the true pictures."""
    rng = np.random.default_rng(0)
    true_blurs = []
    data = Dataset(dataset)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for scene, sample in enumerate(data):
            for number in (scene + np.arange(lenses) * 3) % len(sample.lenses):
                key = image_id(len(true_blurs), 0)
                images.save_image(sample.image, Path(f"sharp/{key}.png"))
                images.save_image(_shot_again(sample.bokeh(number), rng), Path(f"blurred/{key}.png"))
                images.save_image(sample.bokeh(number), Path(f"true/{key}.png"))
                images.save_disparity(sample.disparity, Path(f"maps/{key}.npy"))
                true_blurs.append(sample.lenses[number].blur * float(np.ptp(sample.disparity.numpy())))
        _run("import", "pairs", "sharp", "blurred", "--disparity", "maps", "--out", "data")
        _run("score", "data", "--predictions", "true", "--no-lpips", "--out", "rows")
        (run,) = find_runs(Path("rows"))
        rows = run.table(run.record.columns + USUAL_COLUMNS)
        fits = pd.read_csv("data/fits.csv")
    errors = (fits.blur / true_blurs - 1).abs()
    print(f"{len(fits)} pairs, {fits.fits_badly.sum()} marked. Median error of the blur: {errors.median():.1%}")
    print(rows[["psnr", "psnr_hl"]].agg(["mean", "min"]).round(1).to_string())


def _shot_again(picture: Tensor, rng: np.random.Generator) -> Tensor:
    """Return a shot that is up to a stop off, shifted by 2% of the side, scaled by 3% and turned by a degree."""
    turn = rng.uniform(0.97, 1.03) * np.exp(1j * np.radians(rng.uniform(-1, 1)))
    placement = Placement(complex(turn), complex(*rng.uniform(-0.02, 0.02, 2)))
    exposed = (picture * 2 ** (rng.uniform(-1, 1) / GAMMA)).clamp(max=1)
    return torch.from_numpy(np.stack([_moved(channel, placement) for channel in exposed.numpy()])).clamp(0, 1)


def _moved(channel: np.ndarray, placement: Placement) -> np.ndarray:
    """Resample with SciPy's quintic spline, so that the importer does not merely undo its own interpolation."""
    rows, columns = np.indices(channel.shape)
    places = placement.sources(columns + 1j * rows, channel.shape)
    return ndimage.map_coordinates(channel, [places.imag, places.real], order=5, mode="nearest")


def _run(*words: str) -> None:
    subprocess.run([sys.executable, "-m", "bokehbench", *words], check=True, capture_output=True)


@main.command()
@click.argument("dataset")
def headroom(dataset: str) -> None:
    """Print the PSNR that Scatter would gain on an imported DATASET if each tile's radius were chosen by cheating.

    Scatter blurs the whole photo by each of 26 radii. Each tile then takes whichever of those pictures is nearest the
    target, or keeps Scatter's picture with the fitted lens if that is nearer still.
    """
    rows = [_headroom(sample, number) for sample in Dataset(dataset) for number in range(len(sample.lenses))]
    table = pd.DataFrame(rows).set_index("file")
    table.loc["mean"] = table.mean()
    print(table.round(2).to_string())


def _headroom(sample: Sample, number: int) -> dict[str, object]:
    scatter = get_method("scatter")
    window = sample.window(number)
    truth = window(sample.bokeh(number))

    def squared_error(picture: Tensor) -> Tensor:
        return (window(images.quantise(picture)) - truth).square().mean(0)

    def decibels(total: Tensor) -> float:
        return float(-10 * (total / truth[0].numel()).log10())

    evenly = scatter.prepare(sample.image, torch.zeros_like(sample.disparity))
    fitted = squared_error(scatter(sample.image, sample.disparity, sample.lenses[number]))
    errors = torch.stack([fitted, *(squared_error(evenly(Lens(radius, 1, GAMMA))) for radius in _RADII_PX)])
    usual = decibels(fitted.sum())
    row = {"file": sample.meta.fits[number].file, "scatter": usual}
    for side in _TILES_PX:
        by_tile = functional.avg_pool2d(errors, side, ceil_mode=True, divisor_override=1)
        row[f"gain, {side} px tiles"] = decibels(by_tile.amin(0).sum()) - usual
    return row


@main.command()
@click.argument("dataset")
def memory(dataset: str) -> None:
    """Measure the peak memory of importing 10 and then 100 pairs, made of the first scene of DATASET at 768 px."""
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
