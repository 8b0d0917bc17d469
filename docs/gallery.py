"""Make the site's gallery and the README's picture, from the builtin assets alone: python docs/gallery.py

Run it again whenever a built-in method's version rises. To make only some views or clips, name them, as in `2 clip-0`.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from PIL import Image, ImageDraw

from bokehbench import Dataset, Example, evaluate, get_method, images
from bokehbench.base.parallel import Execution
from bokehbench.formats.results import find_runs
from bokehbench.formats.samples import Clip, Sample
from bokehbench.generator.generate import generate
from bokehbench.generator.maker import scene_maker
from bokehbench.generator.recipe_keys import BaseRecipe
from bokehbench.generator.recipes import RECIPES
from bokehbench.harness.refocused import refocused
from bokehbench.leaderboard.pictures import GALLERY, Film, Gallery, Reel, Rendering, View, in_words, shipped_gallery
from bokehbench.leaderboard.suites import SUITES, USUAL_SUITE, VIDEO_SUITE
from bokehbench.methods.catalogue import BUILTINS
from bokehbench.metrics.scorer import Scorer
from bokehbench.protocol.aperture import ROUND
from bokehbench.protocol.measures import usual_metrics
from bokehbench.protocol.regions import regions_with

SIDE, BLUR = 480, (37.5,)  # as blur 80 is at 1024 px
_LIGHTS = RECIPES["test-lights"].changed(size=SIDE, meshes="builtin", seed=1, blurs=BLUR, sky_rays=2048)
_SOLID = RECIPES["mini-solid"].changed(size=SIDE, blurs=BLUR, rays=512)
_HALF_BLURRED = _SOLID.changed(blurs=(BLUR[0] / 2,))
_LAYERED = RECIPES["mini"].changed(size=SIDE, blurs=BLUR)
_AS_CLIP = {"size": "480x270", "scenes": 2, "seed": 1, "rays": 256, "blurs": (16.0, 24.0)}
_PULL = 1  # the clip whose lens pulls the focus
FILMS = {
    "Lamps at night, with highlight recovery": (
        RECIPES["test-video-lights"].changed(meshes="builtin", **_AS_CLIP),
        ("parallax,highlights=true,temporal=true", "parallax,highlights=true", "scatter,highlights=true"),
    ),
    "Objects": (RECIPES["mini-video"].changed(frames=25, **_AS_CLIP), ("parallax", "mpib", "scatter")),
}


class Showing(NamedTuple):
    title: str
    recipe: BaseRecipe
    scene: int
    lens: int
    step: str = ""  # an option that every method gets
    suite: str = ""
    methods: tuple[str, ...] = tuple(name for name in BUILTINS if name != "identity")


SHOWINGS = (
    Showing("Lamps at night, with highlight recovery", _LIGHTS, 0, 0, "highlights"),
    Showing("Lamps at night, without recovery", _LIGHTS, 0, 0),
    Showing("Sky through trees, with recovery", _LIGHTS, 1, 0, "highlights"),
    Showing("Six blades, with recovery", _LIGHTS.changed(blades=6, rotation=15), 2, 0, "highlights"),
    Showing("Objects, focus near", _SOLID, 0, 0),
    Showing("Objects, focus far", _SOLID, 1, 3),
    Showing("Cut-outs, focus near", _LAYERED, 0, 0),
    Showing("Cut-outs, focus far", _LAYERED, 1, 3),
    Showing("Moving the focus from near to far", _HALF_BLURRED, 0, 3, "sharpen", "refocus"),
    # Without blur all renderers agree, so one is enough.
    Showing("Making a picture sharp", _HALF_BLURRED, 0, 0, "sharpen", "refocus", ("parallax",)),
)


def saved(picture: torch.Tensor, name: str) -> str:
    Image.fromarray(images.to_array(picture.expand(3, -1, -1))).save(GALLERY / f"{name}.webp", quality=90, method=6)
    return f"{name}.webp"


def scored(showing: Showing, sample: Sample, picture: torch.Tensor) -> tuple[float, str]:
    """Return the score that would rank this picture, as a number and in words."""
    masks = {region: sample.mask(region, showing.lens) for region in regions_with(showing.recipe.regions)}
    scores = Scorer(sample.bokeh(showing.lens), masks)(picture, usual_metrics(optional=False))
    suite = next((suite for suite in SUITES if suite.name == showing.suite), USUAL_SUITE)
    column = next(column for column in scores if column.name == (showing.recipe.rank_by or suite.rank_by))
    return scores[column] or 0, in_words({column: scores[column] or 0})


def renderings(showing: Showing, sample: Sample, stem: str) -> Iterator[tuple[float, Rendering]]:
    lens = sample.lenses[showing.lens]
    for name in showing.methods:
        card = BUILTINS[name].card
        if card.apertures or lens.aperture == ROUND:
            method = get_method(f"{name},{showing.step}=true" if showing.step else name)
            picture = method(sample.image, sample.disparity, lens)
            score, words = scored(showing, sample, picture)
            file = saved(picture, f"{stem}-{name}")
            yield score, Rendering(name=method.name, file=file, scores=words, version=method.card.version)


def credit_for(recipe: BaseRecipe, sample: Sample) -> str:
    assets = scene_maker(recipe).assets.all
    used = [asset for asset in assets if any(asset.name in name for name in sample.meta.assets)]
    photos = "; ".join(f"{asset.name} ({asset.credit})" for asset in used)
    credit = f"Photographs, as scikit-image ships them: {photos}." if used else "The scene is procedural."
    return f"{credit} The pictures are compressed; their scores were taken before that."


def view(number: int, showing: Showing) -> View:
    for path in GALLERY.glob(f"{number}-*"):
        path.unlink()
    sample = scene_maker(showing.recipe)(showing.scene)
    if showing.step == "sharpen":
        sample = refocused(sample, is_real=False)
    best_first = sorted(renderings(showing, sample, str(number)), key=lambda pair: -pair[0])
    return View(
        title=showing.title,
        input=saved(sample.image, f"{number}-input"),
        truth=saved(sample.bokeh(showing.lens), f"{number}-truth"),
        band=saved(sample.band(showing.lens).float(), f"{number}-band"),
        highlights=saved(sample.highlights(showing.lens).float(), f"{number}-highlights") if sample.has_light else "",
        methods=tuple(rendering for _, rendering in best_first),
        credit=credit_for(showing.recipe, sample),
        suite=showing.suite,
        input_scores=scored(showing, sample, sample.image)[1],
    )


def film(number: int, title: str, folder: Path) -> Film:
    for path in GALLERY.glob(f"clip-{number}-*"):
        path.unlink()
    recipe, methods = FILMS[title]
    generate(recipe, folder / "data", Execution(part=f"{_PULL}/{recipe.scenes}"))
    clip = Dataset(folder / "data")[_PULL]
    assert isinstance(clip, Clip)
    stem, frames = f"clip-{number}", [clip.frame(t) for t in range(clip.frames)]
    transitions = range(clip.frames - 1)
    motion = [clip.flow(t) for t in transitions], [clip.visible(t) for t in transitions]
    truths = [frame.bokeh(0) for frame in frames]
    inputs = torch.stack([frame.image for frame in frames]), torch.stack([frame.disparity for frame in frames])
    example = Example.clip(*inputs, clip.lenses, truths, *motion)
    columns = [column for metric in usual_metrics(False, True, True) for column in metric.columns([])]
    shown = [column for column in columns if column.name in (VIDEO_SUITE.rank_by, *VIDEO_SUITE.beside)]
    reels = []
    for place, name in enumerate([*methods, "identity"]):
        rows = evaluate([example], name, lpips=False, out=folder / str(place))
        (run,) = find_runs(folder / str(place))
        pictures = [images.read_photo(run.picture(0, t)) for t in range(clip.frames)]
        scores = in_words({column: rows[column.name].mean() for column in shown})
        file = saved(torch.cat(pictures, 1), f"{stem}-{place}")
        label = "the input" if name == "identity" else name
        reels.append(Reel(name=label, files=(file,), scores=scores, version=run.record.card.version))
    truth = Reel(name="truth", files=(saved(torch.cat(truths, 1), f"{stem}-truth"),))
    return Film(title=title, frames=clip.frames, truth=truth, reels=tuple(reels), credit=credit_for(recipe, clip))


def draw_readme_picture(night: Film) -> None:
    """Draw the input, the truth and the best method side by side, as an animation that runs there and back."""
    panels = {"The input": night.reels[-1], "The truth": night.truth, "Our method, Parallax": night.reels[0]}
    sheets = {name: Image.open(GALLERY / reel.files[0]) for name, reel in panels.items()}
    width, height = sheets["The truth"].width, sheets["The truth"].height // night.frames
    frames = []
    for t in range(night.frames):
        frame = Image.new("RGB", (len(panels) * (width + 6), height + 40), "white")
        for index, (name, sheet) in enumerate(sheets.items()):
            left = index * (width + 6) + 3
            frame.paste(sheet.crop((0, t * height, width, (t + 1) * height)), (left, 0))
            ImageDraw.Draw(frame).text((left + width / 2, height + 20), name, "black", anchor="mm", font_size=24)
        frames.append(frame)
    later = [*frames[1:], *frames[-2:0:-1]]
    frames[0].save(Path(__file__).with_name("picture.webp"), append_images=later, duration=80, loop=0, quality=75)


def is_wanted(name: str) -> bool:
    return name in (sys.argv[1:] or [name])


if __name__ == "__main__":
    old = shipped_gallery()
    views = [view(n, showing) if is_wanted(str(n)) else old.views[n] for n, showing in enumerate(SHOWINGS)]
    with tempfile.TemporaryDirectory() as folder:
        films = [
            film(n, title, Path(folder, str(n))) if is_wanted(f"clip-{n}") else old.films[n]
            for n, title in enumerate(FILMS)
        ]
    gallery = Gallery(views=tuple(views), films=tuple(films))
    gallery.save(GALLERY / "gallery.json")
    draw_readme_picture(gallery.films[0])
