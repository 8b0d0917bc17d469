"""Scenes with lights: lamps against views and Mitsuba, and the truth against more samples."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import click
import numpy as np

from bokehbench import Dataset, Lens
from bokehbench.base.devices import CPU, hardware, timed
from bokehbench.generator.lights.sampling import draw_scene
from bokehbench.generator.lights.small import lamps_behind_leaves
from bokehbench.generator.lights.tracer import Samples, lamp_light, trace_lights
from bokehbench.generator.lights.tracer.cpu import CpuLamps
from bokehbench.generator.maker import scene_maker
from bokehbench.generator.recipes import RECIPES
from bokehbench.generator.solid.tracer.cpu import CpuRenderer
from bokehbench.generator.solid.tracer.mitsuba import MitsubaRenderer

TEST = RECIPES["test-lights"]
SOME_SCENES = range(12, 16)  # two by night and two by day


def decibels(a: np.ndarray, b: np.ndarray, masks: np.ndarray) -> list[float]:
    """Return each lens's PSNR inside the highlights, for linear light [lenses, H, W, 3] as it would be stored."""
    error = np.square(a.clip(0, 1) ** (1 / 2.2) - b.clip(0, 1) ** (1 / 2.2)).mean(-1)
    return [round(-10 * math.log10(one[mask].mean()), 1) for one, mask in zip(error, masks)]


@click.group(help=__doc__)
def main() -> None:
    print(hardware(CPU))


@main.command()
def agreement() -> None:
    """Compare the tracers on a small scene with cut-out leaves, for each of two lenses."""
    scene, lenses = lamps_behind_leaves(), [Lens(16, 0.8), Lens(16, 0.5)]
    shining = scene.with_discs(shining=True)
    others = {"30,000 views": CpuRenderer(shining).render(lenses, 30_000)}
    others["Mitsuba"] = MitsubaRenderer(shining).render(lenses, 16_384)
    masks = trace_lights(scene, lenses, Samples(512, 512, 64)).highlights.numpy()
    for error in (1, 0.9, 1.1):
        ours = trace_lights(scene, [replace(lens, blur=lens.blur * error) for lens in lenses], Samples(512, 512, 64))
        print(
            f"Radius x {error}:", {name: decibels(ours.light.numpy(), light, masks) for name, light in others.items()}
        )


@main.command()
@click.argument("dataset")
@click.argument("scenes", type=int, nargs=-1)
def convergence(dataset: str, scenes: Sequence[int]) -> None:
    """Compare the stored truths of test-lights, in DATASET, with four times the samples in another pattern."""
    assets, samples = scene_maker(TEST).assets, Samples(4 * TEST.rays, 4 * TEST.sky_rays, 4 * TEST.lamp_points, 1)
    for index in scenes or SOME_SCENES:
        sample, draw = Dataset(dataset)[index], draw_scene(TEST, assets, index)
        numbers = range(len(sample.lenses))
        stored = np.stack([sample.bokeh(n).permute(1, 2, 0).numpy() ** 2.2 for n in numbers])
        masks = np.stack([sample.highlights(n).numpy() for n in numbers])
        found = decibels(stored, trace_lights(draw.scene, draw.meta.lenses, samples).light.numpy(), masks)
        print(f"Scene {index}, {sample.meta.assets[-1]}: {found} dB", flush=True)


@main.command()
def lamps() -> None:
    """Trace the first night scene's lamps alone at 256 px, from the lamp and from views. Run it on an idle machine."""
    recipe = TEST.changed(size=256, blurs=(20.0,))
    draw = draw_scene(recipe, scene_maker(recipe).assets, 0)
    scene, lenses = draw.scene, draw.meta.lenses[:1]
    black = [replace(surface, light=np.zeros_like(surface.light)) for surface in scene.solid.surfaces]
    scene = replace(scene, solid=replace(scene.solid, surfaces=black))
    tracer, views = CpuLamps(CpuRenderer(scene.with_discs(False))), CpuRenderer(scene.with_discs(True))
    ours = partial(lamp_light, tracer, scene.lamps, lenses, frame=scene.solid.frame)
    exact = ours(Samples(0, 0, 1024, 1)) + 0.01  # against a dark backdrop, since encoding magnifies errors near black
    masks = exact.max(-1) > 0.0101
    views.render(lenses, 1)
    runs = {f"{n} points a lamp": partial(ours, Samples(0, 0, n)) for n in (1, 2, 4, 16, 64)}
    runs |= {f"{n} views": partial(views.render, lenses, n) for n in (512, 4096)}
    for name, work in runs.items():
        light, seconds = timed(work, CPU)
        print(f"{name}: {decibels(light + 0.01, exact, masks)[0]} dB in {seconds:.3f} s", flush=True)


if __name__ == "__main__":
    main()
