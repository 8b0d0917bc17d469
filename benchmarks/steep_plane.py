"""What layered rendering loses on one bare plane that runs through nearly every disparity."""

import numpy as np
import torch

from bokehbench import Lens, get_method, images
from bokehbench.generator import Layer, Scene, trace
from bokehbench.generator.assets import background, load_backgrounds
from bokehbench.mpib.representation import plane_kernels
from bokehbench.optics.blur import smooth_disc
from bokehbench.optics.planes import Planes, composite, rgba_rows

SIDE, PLANES, BLUR = 384, 32, 40

picture = background(load_backgrounds("builtin", "train")[1], 512).resize((SIDE, SIDE))
scene = Scene([Layer(images.from_array(np.asarray(picture)), 0.05, (0, 0.9 / (SIDE - 1)))])
image, disparity = trace(scene, Lens(0, 0)), scene.disparity_map()
zones, rows = (disparity * PLANES).int().numpy().ravel(), rgba_rows(image)
slices = Planes.from_pixels((SIDE, SIDE), [(np.flatnonzero(zones == n), rows[zones == n]) for n in np.unique(zones)])
centres = (np.unique(zones) + 0.5) / PLANES


def exact(lens: Lens) -> torch.Tensor:
    return composite(slices, [smooth_disc(BLUR * abs(centre - lens.focus)) for centre in centres], lens.gamma, True)


renderers = {
    "Eq. 4, exact radii": exact,
    "Eq. 4, the release's kernels": lambda lens: composite(slices, plane_kernels(centres, PLANES, lens), 2.2, True),
    **{name: get_method(name).prepare(image, disparity) for name in ("mpib,analytic=true", "mpib", "scatter")},
}
lenses = [Lens(BLUR, focus) for focus in (0.2, 0.5, 0.8)]
for name, render in renderers.items():
    errors = [(render(lens) - trace(scene, lens))[:, BLUR:-BLUR, BLUR:-BLUR].square().mean() for lens in lenses]
    print(f"{name}: {float(-10 * torch.stack(errors).log10().mean()):.1f} dB")
