"""Check the stored truth of a set of clips, by numbers and by eye, and measure what `temporal=true` gains on it."""

from pathlib import Path

import click
import torch
from PIL import Image
from torch import Tensor

from bokehbench import Dataset, Lens, evaluate, images
from bokehbench.formats.samples import Clip
from bokehbench.generator.lights.scene import LightsScene
from bokehbench.generator.lights.tracer import Samples, trace_lights
from bokehbench.generator.maker import scene_maker
from bokehbench.generator.recipe_keys import LightsRecipe
from bokehbench.generator.recipes import RECIPES
from bokehbench.generator.solid.scene import SolidScene
from bokehbench.generator.solid.tracer.cpu import CpuRenderer
from bokehbench.metrics import psnr, steadiness
from bokehbench.optics.blur import encode

_PATTERN = 1  # The stored truths have pattern 0.
_FAR_FOCUS = 0.15


@click.group(help=__doc__)
def main() -> None:
    pass


def _finer(recipe: LightsRecipe, scene: SolidScene | LightsScene, lens: Lens) -> Tensor:
    if isinstance(scene, LightsScene):
        samples = Samples(4 * recipe.rays, 4 * recipe.sky_rays, 4 * recipe.lamp_points, _PATTERN)
        light = trace_lights(scene, [lens], samples).light
    else:
        light = torch.from_numpy(CpuRenderer(scene).render([lens], 4 * recipe.rays, _PATTERN))
    return encode(light[0].permute(2, 0, 1), lens.gamma)


@main.command()
@click.argument("dataset")
@click.argument("clips", type=int, nargs=-1, required=True)
@click.option("--every", default=1, help="Check only every Nth step from one frame to the next.")
def convergence(dataset: str, clips: tuple[int, ...], every: int) -> None:
    """Score the truths of some CLIPS of a built-in set as if four times the views, in another pattern, were true."""
    stored = Dataset(dataset)
    recipe = RECIPES[stored.manifest.name]
    maker = scene_maker(recipe)
    for index in clips:
        clip, action = stored[index], maker.draw(index).action
        assert isinstance(clip, Clip) and action
        scores: dict[str, list[float]] = {"PSNR": [], "steadiness": []}
        steps = range(0, clip.frames - 1, every)
        before = None
        for t in sorted({*steps, *(step + 1 for step in steps)}):
            error = clip.bokeh(t) - _finer(recipe, action.scene_at(t), clip.meta.lenses[t])
            scores["PSNR"].append(psnr.finish(float(error.square().mean())))
            if t - 1 in steps:
                change = steadiness.between(before, error, clip.flow(t - 1))
                scores["steadiness"].append(psnr.finish(float(change[clip.visible(t - 1)].mean())))
            before = error
        spans = (f"{name} {min(values):.1f} to {max(values):.1f} dB" for name, values in scores.items())
        print(f"Clip {index}, {clip.meta.job}: {', '.join(spans)}", flush=True)


@main.command()
@click.argument("dataset")
@click.argument("out", type=Path)
@click.argument("clips", type=int, nargs=-1, required=True)
def strips(dataset: str, out: Path, clips: tuple[int, ...]) -> None:
    """Draw some rows of pixels of the CLIPS, with time running down. A pop or a gap shows as a break in a streak."""
    sheets = []
    for clip in map(Dataset(dataset).__getitem__, clips):
        truths = torch.stack([clip.bokeh(t) for t in range(len(clip.meta.lenses))], 2)  # [3, H, T, W]
        rows = torch.linspace(0, truths.shape[1] - 1, 6).long()
        sheets.append(truths[:, rows].repeat_interleave(3, 2).flatten(1, 2))
    Image.fromarray(images.to_array(torch.cat(sheets, 1))).save(out)


@main.command()
@click.argument("dataset")
@click.option("--method", default="parallax,highlights=true", show_default=True)
@click.option("--corrupt", help="Corrupt the maps, as `score` does.")
@click.option("--out", type=Path, help="Keep the scores in this folder, so that a rerun resumes.")
def steadying(dataset: str, method: str, corrupt: str | None, out: Path | None) -> None:
    """Print what `temporal=true` gains on each clip, in dB. The last column is of the frames with a far focus."""
    names = [method, f"{method},temporal=true"]
    rows = evaluate(dataset, names, corrupt=corrupt, lpips=False, out=out)
    rows["psnr_ob_far"] = rows.psnr_ob.where(rows.focus < _FAR_FOCUS)
    means = rows.groupby(["method", "scene"])[["psnr", "steadiness", "psnr_ob", "psnr_ob_far"]].mean()
    gains = means.loc[names[1]] - means.loc[names[0]]
    gains.loc["mean"] = gains.mean()
    print(gains.round(2).to_string())


if __name__ == "__main__":
    main()
