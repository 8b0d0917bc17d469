"""What many lenses a scene gain in `TrainingStream`, and what they cost in noise. It needs both packs."""

import time

import click
import torch

from bokehbench.base.devices import CPU, hardware
from bokehbench.generator import TrainingStream
from bokehbench.generator.maker import scene_maker
from bokehbench.generator.recipes import RECIPES
from bokehbench.generator.supply import Supply

NAMES = ("train-solid", "train-lights")


@click.group(help=__doc__)
def main() -> None:
    print(hardware(CPU))


@main.command()
@click.option("--scenes", default=8, show_default=True)
@click.option("--lenses", default=16, show_default=True)
def speed(scenes: int, lenses: int) -> None:
    """Different truths for each second of one core. Run it on an idle machine."""
    torch.set_num_threads(1)
    for name in NAMES:
        next(iter(TrainingStream(name, size=64, seed=99, device="cpu")))  # compiles
        started = time.process_time()
        stream = TrainingStream(name, lenses=lenses, scenes=scenes, device="cpu")
        truths = len({hash(sample["bokeh"].numpy().tobytes()) for sample in stream})
        print(f"{name}, lenses={lenses}: {truths} truths, {(time.process_time() - started) / truths:.3f} s each")


@main.command()
@click.option("--scenes", default=2, show_default=True)
def noise(scenes: int) -> None:
    """Against eight times the samples: the stream's truths, and those that a shard would hold for the same lenses."""
    for name in NAMES:
        supply = Supply.of(scene_maker(RECIPES[name]), 16)
        recipe = supply.maker.recipe
        more = {key: 8 * getattr(recipe, key) for key in ("rays", "sky_rays", "lamp_points") if hasattr(recipe, key)}
        exact = scene_maker(recipe.changed(**more))
        found: dict[bool, list[float]] = {True: [], False: []}
        for index in range(scenes):
            layout = supply.maker.draw(index)
            lenses = sorted(layout.meta.lenses, key=lambda lens: lens.blur)
            checked = [0, 5, 10, 15]
            truths = [next(iter(exact.trace(layout.scene, [lenses[number]]).truths)) for number in checked]
            for for_training, decibels in found.items():
                traced = supply.maker.trace(layout.scene, lenses, for_training=for_training)
                pictures = list(traced.truths)
                errors = [(pictures[number] - truth).square().mean() for number, truth in zip(checked, truths)]
                decibels += [-10 * float(error.log10()) for error in errors]
        stream, shard = (f"{min(values):.1f} to {max(values):.1f} dB" for values in found.values())
        print(f"{name}: the stream {stream}; a shard {shard}")


if __name__ == "__main__":
    main()
