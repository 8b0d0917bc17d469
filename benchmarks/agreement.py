"""How closely the tracer agrees with Mitsuba, with the right blur radius and with wrong ones."""

from dataclasses import replace

import torch

from bokehbench.generator import trace
from bokehbench.generator.assets import load_assets
from bokehbench.generator.layered.sampling import draw_scene
from bokehbench.generator.layered.tracer import mitsuba_check
from bokehbench.generator.recipes import RECIPES

for name in ("test-constant", "test-varying"):
    draw = draw_scene(RECIPES[name].changed(size=96, blurs=(12.0,)), load_assets("builtin", "test"), 0)
    lens = draw.meta.lenses[2]
    theirs = mitsuba_check.trace(draw.scene, lens)
    for factor in (1.0, 0.9, 1.1):
        error = trace(draw.scene, replace(lens, blur=factor * lens.blur)) - theirs
        print(f"{name}, radius x {factor}: {-10 * torch.log10(error.square().mean()):.1f} dB")
