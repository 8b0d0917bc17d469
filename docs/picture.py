"""Draw the README's picture from the builtin assets: python docs/picture.py"""

from pathlib import Path

import torch
from PIL import Image, ImageDraw

from bokehbench import get_method, images
from bokehbench.generator.generate import scene_maker
from bokehbench.generator.recipes import RECIPES

SIDE, SCENE, LENS = 400, 1, 7

sample = scene_maker(RECIPES["mini-solid"].changed(size=SIDE))(SCENE)
panels = {"input": sample.image}
for name in ("scatter", "mpib", "parallax"):
    panels[name] = get_method(name).prepare(sample.image, sample.disparity)(sample.lenses[LENS])
panels["ray-traced truth"] = sample.bokeh(LENS)
strip = torch.cat([torch.nn.functional.pad(panel, (3, 3, 0, 40), value=1) for panel in panels.values()], 2)
picture = Image.fromarray(images.to_array(strip))
for index, name in enumerate(panels):
    ImageDraw.Draw(picture).text(((index + 0.5) * (SIDE + 6), SIDE + 20), name, "black", anchor="mm", font_size=26)
picture.save(Path(__file__).with_name("picture.jpg"), quality=90)
