import numpy as np
import pytest

from bokehbench.optics import blur
from bokehbench.optics.planes import Planes, composite, composite_in_torch, rgba_rows
from helpers import TWIN, layered


@pytest.mark.parametrize("normalise", [True, False])
@pytest.mark.parametrize("surfaces", [[0, 1, 2], [0, 1, 1]])
def test_sparse_compositor_agrees_with_its_twin(normalise, surfaces):
    rows = [rgba_rows(layer.rgba) for layer in layered(37, 45).layers[::-1]]
    planes = Planes.from_pixels((37, 45), [(np.flatnonzero(r[:, 3]), r[r[:, 3] > 0]) for r in rows])
    kernels, closes = [blur.soft_disc(50), blur.hard_disc(0.5), blur.smooth_disc(4.3)], [True, surfaces[2] == 2, True]
    expected = composite_in_torch(planes, kernels, 2.2, normalise, closes)
    assert (composite(planes, kernels, 2.2, normalise, surfaces) - expected).abs().max() < TWIN


def test_black_stays_black_beside_white_at_gamma_4():
    rows = np.ones((64 * 64, 4), np.float32)
    rows[:, :3] = (np.arange(64 * 64) % 64 < 10)[:, None]
    planes = Planes.from_pixels((64, 64), [(np.arange(64 * 64), rows)])
    assert composite(planes, [blur.soft_disc(7)], 4, True)[..., 20:].max() < 0.5 / 255
