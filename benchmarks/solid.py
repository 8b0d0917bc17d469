"""The solid renderer against Mitsuba, and against itself with more views. It needs both packs."""

from functools import partial

import click
import numpy as np

from bokehbench import Lens
from bokehbench.base.devices import CPU, hardware, timed
from bokehbench.generator.maker import Layout
from bokehbench.generator.recipes import RECIPES, SolidRecipe
from bokehbench.generator.solid.assets import load_solid_assets
from bokehbench.generator.solid.sampling import draw_scene
from bokehbench.generator.solid.tracer.cpu import CpuRenderer
from bokehbench.generator.solid.tracer.mitsuba import MitsubaRenderer
from bokehbench.generator.solid.tracer.views import rings

TEST = RECIPES["test-solid"]
TIMED_SAMPLES = 16  # of each lens; Mitsuba's time is scaled up from these


def drawn(recipe: SolidRecipe, index: int) -> Layout:
    return draw_scene(recipe, load_solid_assets(recipe), index)


def decibels(a: np.ndarray, b: np.ndarray) -> str:
    error = np.square(a.clip(0, 1) ** (1 / 2.2) - b.clip(0, 1) ** (1 / 2.2)).mean((1, 2, 3))
    return f"{-10 * np.log10(error.max()):.1f} to {-10 * np.log10(error.min()):.1f} dB"


@click.group(help=__doc__)
def main() -> None:
    print(hardware(CPU))


@main.command()
def agreement() -> None:
    """Each line spans a scene's lenses."""
    small = drawn(RECIPES["mini-solid"].changed(size=96, blurs=(20,)), 0)
    theirs = MitsubaRenderer(small.scene).render(small.meta.lenses, 1024)
    for error in (1, 0.9, 1.1):
        lenses = [Lens(lens.blur * error, lens.focus) for lens in small.meta.lenses]
        print(f"Mitsuba, radius x {error}: {decibels(CpuRenderer(small.scene).render(lenses, 1024), theirs)}")
    for index in range(2):
        draw = drawn(TEST, index)
        render = partial(CpuRenderer(draw.scene).render, draw.meta.lenses)
        print(f"Scene {index}, four times the views: {decibels(render(TEST.rays), render(4 * TEST.rays, pattern=1))}")


@main.command()
def speed() -> None:
    """The first test scene's eight lenses, at the samples that `cpu` gives each. Run it on an idle machine."""
    draw = drawn(TEST, 0)
    lenses, ours, theirs = draw.meta.lenses, CpuRenderer(draw.scene), MitsubaRenderer(draw.scene)
    ours.render(lenses, 1)
    theirs.render(lenses[:1], TIMED_SAMPLES)
    _, fast = timed(lambda: CpuRenderer(draw.scene).render(lenses, TEST.rays), CPU)
    slow = 0.0
    for number, lens in enumerate(lenses):
        samples = sum(len(ring.points) for ring in rings(lenses, TEST.rays) if number in ring.weights)
        short, long = (timed(partial(theirs.render, [lens], count), CPU)[1] for count in (4, TIMED_SAMPLES))
        slow += (long - short) / (TIMED_SAMPLES - 4) * samples
    print(f"{len(ours.corners):,} triangles: cpu {fast:.1f} s, Mitsuba (LLVM) {slow:.0f} s: {slow / fast:.0f}x")


if __name__ == "__main__":
    main()
