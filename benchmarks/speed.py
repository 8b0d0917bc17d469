"""Speed ratios of the layered tracer and the metrics. Run it on an idle machine.

It takes the first scenes of both test sets, so it needs `bokehbench assets fetch photos`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import click
import numpy as np
import plain_loop
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from bokehbench import images
from bokehbench.base import devices
from bokehbench.base.devices import hardware, pick_device
from bokehbench.generator import trace
from bokehbench.generator.assets import load_assets
from bokehbench.generator.layered.sampling import draw_scene
from bokehbench.generator.layered.tracer import mitsuba_check, on_device, reference, trace_lenses
from bokehbench.generator.maker import Layout
from bokehbench.generator.recipes import RECIPES
from bokehbench.metrics.lpips import perceptual_network
from bokehbench.metrics.scorer import Scorer
from bokehbench.protocol.measures import usual_metrics
from bokehbench.protocol.regions import BAND

RAYS = 2500
ROW_STEP = 128  # the plain loop is timed on every 128th row, and scaled up
CHECKED_PIXELS = 512


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    return devices.timed(partial(work, *arguments), pick_device(click.get_current_context().params["device"]))


def decibels(error: torch.Tensor) -> float:
    return float(-10 * error.square().mean().clamp(min=1e-20).log10())


def tracer(name: str, draws: list[Layout], device: torch.device) -> np.ndarray:
    """Print the set's ratio, and return the seconds of each lens, [scenes, 16], set-up included."""
    seconds, plain, errors, plain_errors = [], [], [], []
    for draw in draws:
        scene, lenses, size = draw.scene, draw.meta.lenses, draw.scene.layers[0].rgba.shape[1]
        pixels = (np.arange(ROW_STEP // 2, size, ROW_STEP)[:, None] * size + np.arange(size)).ravel()
        checked = torch.from_numpy(np.random.default_rng(0).choice(size**2, CHECKED_PIXELS))
        texels, pictures = plain_loop.layer_texels(scene, 2.2), trace_lenses(on_device(scene, device), lenses, RAYS)
        traced = [timed(next, pictures) for _ in lenses]
        plain_loop.trace(scene, texels, lenses[0], 1, pixels)
        for lens, (picture, taken) in zip(lenses, traced):
            rows, slow = timed(plain_loop.trace, scene, texels, lens, RAYS, pixels)
            errors.append(picture.cpu().flatten(1)[:, checked] - reference.trace(scene, lens, RAYS, checked))
            plain_errors.append(picture.cpu().flatten(1)[:, pixels] - rows)
            seconds.append(taken)
            plain.append(slow * ROW_STEP)
    print(
        f"{name}: tracer {np.mean(seconds):.3f} s an image, plain loop {np.mean(plain):.1f} s: "
        f"{sum(plain) / sum(seconds):.0f}x"
    )
    for other, found in (("reference", errors), ("the plain loop", plain_errors)):
        levels = 255 * float(torch.cat(found, 1).abs().max())
        print(f"  against {other}, at worst: {min(map(decibels, found)):.0f} dB, {levels:.2f} levels")
    return np.reshape(seconds, (len(draws), -1))


def mitsuba(draw: Layout, tracer_seconds: float) -> None:
    """Two short renders give the time of each sample, without that of loading the scene."""
    mitsuba_check.trace(draw.scene, draw.meta.lenses[-2], 1, compiled=True)
    short, long = (timed(mitsuba_check.trace, draw.scene, draw.meta.lenses[-2], samples, True)[1] for samples in (1, 9))
    seconds = (long - short) / 8 * RAYS
    print(f"Mitsuba (LLVM), scaled to {RAYS} samples: {seconds:.0f} s, {seconds / tracer_seconds:.0f}x the tracer")


def scoring(draw: Layout, device: torch.device) -> None:
    truth, prediction = (images.quantise(trace(draw.scene, lens)) for lens in draw.meta.lenses[:2])
    network, scorer = perceptual_network(device), Scorer(truth.to(device), {BAND: truth[0] > 0.5})

    def plain() -> list[float]:
        a, b = (picture.permute(1, 2, 0).numpy() for picture in (truth, prediction))
        options = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False, "data_range": 1}
        distance = float(network(prediction[None].to(device), truth[None].to(device), normalize=True))
        return [
            peak_signal_noise_ratio(a, b, data_range=1),
            structural_similarity(a, b, channel_axis=2, **options),
            distance,
        ]

    (theirs, slow), (ours, fast) = (
        sorted((timed(work) for _ in range(7)), key=lambda pair: pair[1])[3]
        for work in (plain, partial(scorer, prediction, usual_metrics()))
    )
    gap = np.abs(np.subtract(theirs, [value for column, value in ours.items() if not column.region])).max()
    print(f"One more method: {fast:.3f} s; scikit-image and lpips: {slow:.3f} s: {slow / fast:.1f}x, gap {gap:.0e}")


@click.command(help=__doc__)
@click.option("--device", default="auto")
@click.option("--scenes", default=2, help="Of each set.")
def main(device: str, scenes: int) -> None:
    target, assets = pick_device(device), load_assets("photos", "test")
    print(hardware(target))
    sets = {
        name: [draw_scene(RECIPES[name], assets, n) for n in range(scenes)]
        for name in ("test-constant", "test-varying")
    }
    draws = [draw for found in sets.values() for draw in found]
    trace(on_device(draws[-1].scene, target), draws[-1].meta.lenses[0])  # compiles
    seconds = np.concatenate([tracer(name, found, target) for name, found in sets.items()])
    mitsuba(draws[0], seconds[0, -2])
    scoring(draws[0], target)


if __name__ == "__main__":
    main()
