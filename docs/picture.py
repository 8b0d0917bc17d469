"""Draw the README's picture from the builtin assets: python docs/picture.py"""

from pathlib import Path

import torch
from PIL import Image, ImageDraw

from bokehbench import Lens, get_method, images
from bokehbench.generator import trace
from bokehbench.generator.assets import load_assets
from bokehbench.generator.layered.sampling import draw_scene
from bokehbench.generator.recipes import RECIPES

SIDE, SCENE, LENS = 400, 1, 15

draw = draw_scene(RECIPES["mini"].changed(size=SIDE), load_assets("builtin", "test"), SCENE)
lens, image, disparity = draw.meta.lenses[LENS], trace(draw.scene, Lens(0, 0)), draw.scene.disparity_map()
panels = {"input": image} | {name: get_method(name).prepare(image, disparity)(lens) for name in ("scatter", "mpib")}
panels["ray-traced truth"] = trace(draw.scene, lens)
strip = torch.cat([torch.nn.functional.pad(panel, (3, 3, 0, 32), value=1) for panel in panels.values()], 2)
picture = Image.fromarray(images.to_array(strip))
for index, name in enumerate(panels):
    ImageDraw.Draw(picture).text(((index + 0.5) * (SIDE + 6), SIDE + 16), name, "black", anchor="mm", font_size=20)
picture.save(Path(__file__).with_name("picture.jpg"), quality=90)
