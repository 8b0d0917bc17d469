"""Make the site's gallery and the README's picture, from the builtin assets alone: python docs/gallery.py

Run it again whenever a built-in method's version rises.
"""

import shutil
from collections.abc import Iterator
from pathlib import Path

import torch
from PIL import Image, ImageDraw

from bokehbench import get_method, images
from bokehbench.aperture import ROUND
from bokehbench.catalogue import BUILTINS
from bokehbench.formats.shards import Sample
from bokehbench.generator.maker import scene_maker
from bokehbench.generator.recipes import RECIPES, BaseRecipe
from bokehbench.leaderboard.pictures import GALLERY, Gallery, Rendering, View
from bokehbench.leaderboard.suites import USUAL_SUITE
from bokehbench.measures import usual_metrics
from bokehbench.metrics.scorer import Scorer
from bokehbench.regions import regions_with
from bokehbench.variant import Variant

SIDE, BLUR = 480, (37.5,)  # as blur 80 is at 1024 px
RECOVERED = "parallax,highlights=true"
_LIGHTS = RECIPES["test-lights"].changed(size=SIDE, meshes="builtin", seed=1, blurs=BLUR, sky_rays=2048)
_SOLID = RECIPES["mini-solid"].changed(size=SIDE, blurs=BLUR, rays=512)
_LAYERED = RECIPES["mini"].changed(size=SIDE, blurs=BLUR)
SCENES = (  # with the scene's number, and its lens's
    ("Lamps at night", _LIGHTS, 0, 0),
    ("Sky through trees", _LIGHTS, 1, 0),
    ("Lamps through six blades", _LIGHTS.changed(blades=6, rotation=15), 2, 0),
    ("Objects, focus near", _SOLID, 0, 0),
    ("Objects, focus far", _SOLID, 1, 3),
    ("Cut-outs, focus near", _LAYERED, 0, 0),
    ("Cut-outs, focus far", _LAYERED, 1, 3),
)


def saved(picture: torch.Tensor, name: str) -> str:
    Image.fromarray(images.to_array(picture.expand(3, -1, -1))).save(GALLERY / f"{name}.webp", quality=90, method=6)
    return f"{name}.webp"


def renderings(recipe: BaseRecipe, sample: Sample, lens: int, stem: str) -> Iterator[tuple[float, Rendering]]:
    masks = {region: sample.mask(region, lens) for region in regions_with(recipe.regions)}
    scorer, settings = Scorer(sample.bokeh(lens), masks), sample.lenses[lens]
    for name in [*BUILTINS, RECOVERED] if sample.has_light else BUILTINS:
        spec = Variant.parse(name).spec
        if name != "identity" and (spec.card.apertures or settings.aperture == ROUND):
            picture = get_method(name)(sample.image, sample.disparity, settings)
            scores = scorer(picture, usual_metrics(optional=False))
            column = next(column for column in scores if column.name == (recipe.rank_by or USUAL_SUITE.rank_by))
            figure = f"{column.heading} {column.figure(scores[column])} {column.unit}"
            file = saved(picture, f"{stem}-{name.replace(',highlights=true', '-highlights')}")
            yield scores[column] or 0, Rendering(name=name, file=file, scores=figure, version=spec.card.version)


def view(number: int, title: str, recipe: BaseRecipe, scene: int, lens: int) -> View:
    maker = scene_maker(recipe)
    sample = maker(scene)
    used = [asset for asset in maker.assets.all if any(asset.name in name for name in sample.meta.assets)]
    photos = "; ".join(f"{asset.name} ({asset.credit})" for asset in used)
    credit = f"Photographs, as scikit-image ships them: {photos}." if used else "Made by rule, with no photograph."
    best_first = sorted(renderings(recipe, sample, lens, str(number)), key=lambda pair: -pair[0])
    return View(
        title=title,
        input=saved(sample.image, f"{number}-input"),
        truth=saved(sample.bokeh(lens), f"{number}-truth"),
        band=saved(sample.band(lens).float(), f"{number}-band"),
        methods=tuple(rendering for _, rendering in best_first),
        credit=f"{credit} The pictures are compressed; their scores were taken before that.",
    )


def draw_readme_picture(first: View) -> None:
    by_name = {one.name: one.file for one in first.methods}
    panels = {"input": first.input, "truth": first.truth} | {name: by_name[name] for name in ("parallax", RECOVERED)}
    picture = Image.new("RGB", (len(panels) * (SIDE + 6), SIDE + 44), "white")
    for index, (name, file) in enumerate(panels.items()):
        picture.paste(Image.open(GALLERY / file), (index * (SIDE + 6) + 3, 0))
        ImageDraw.Draw(picture).text(((index + 0.5) * (SIDE + 6), SIDE + 22), name, "black", anchor="mm", font_size=28)
    picture.save(Path(__file__).with_name("picture.jpg"), quality=90)


if __name__ == "__main__":
    shutil.rmtree(GALLERY, ignore_errors=True)
    GALLERY.mkdir()
    gallery = Gallery(views=tuple(view(number, *scene) for number, scene in enumerate(SCENES)))
    gallery.save(GALLERY / "gallery.json")
    draw_readme_picture(gallery.views[0])
