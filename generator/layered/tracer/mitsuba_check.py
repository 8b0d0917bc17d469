"""The same scene in Mitsuba 3: real geometry behind a thin lens, with none of our tracer's formulas."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bokehbench.errors import BokehError, import_extra
from bokehbench.generator.layered.scene import Layer, Scene
from bokehbench.generator.mitsuba import compiled_mitsuba, thin_lens
from bokehbench.protocol.lens import Lens

_CELLS = 32  # a side of a slanted layer's mesh; its picture is even on the film, not on the plane


def trace(scene: Scene, lens: Lens, samples: int = 1024, compiled: bool = False) -> Tensor:
    """Render the layers with Mitsuba.

    Its box filter over nearest texels equals our bilinear sample at the pixel's centre.
    """
    mitsuba = compiled_mitsuba() if compiled else import_extra("mitsuba", "mitsuba", "the Mitsuba cross-check")
    mitsuba.set_variant("llvm_ad_rgb" if compiled else "scalar_rgb")
    if lens.focus <= 0:
        raise BokehError("Mitsuba cannot focus at infinity; give a focus above 0.")
    _, height, width = scene.layers[0].rgba.shape
    focal_px = 2.0 * width
    description = {
        "type": "scene",
        "integrator": {"type": "path", "max_depth": len(scene.layers) + 1, "rr_depth": 100},
        "sensor": thin_lens(lens, width, height, focal_px, samples),
    }
    for index, layer in enumerate(scene.layers):
        description[f"layer{index}"] = _surface(mitsuba, layer, lens, focal_px)
    light = np.array(mitsuba.render(mitsuba.load_dict(description)))[..., :3]
    return torch.from_numpy(light.clip(0, 1) ** (1 / lens.gamma)).permute(2, 0, 1)


def _surface(mitsuba: Any, layer: Layer, lens: Lens, focal_px: float) -> Any:
    """Return a glowing, partly clear sheet at depth 1 / d, reaching past the frame with its edge repeated."""
    _, height, width = layer.rgba.shape
    pad = math.ceil(1.2 * float(lens.radius_px(layer.disparity_map()).max())) + 2
    rgba = np.pad(layer.rgba.permute(1, 2, 0).cpu().numpy(), ((pad, pad), (pad, pad), (0, 0)), mode="edge")
    cells = _CELLS if any(layer.slope) else 1
    v, u = np.indices((cells + 1, cells + 1)).reshape(2, -1) / cells
    x, y = u * (width + 2 * pad) - pad - 0.5, v * (height + 2 * pad) - pad - 0.5
    disparity = layer.disparity + layer.slope[0] * x + layer.slope[1] * y
    if disparity.min() <= 0:
        raise BokehError("Mitsuba cannot place a layer at infinity; give disparities above 0.")
    # The camera looks along +z, with +x to its left and +y up.
    points = np.stack([(width - 1) / 2 - x, (height - 1) / 2 - y, np.full_like(x, focal_px)], 1)
    first = np.arange((cells + 1) ** 2).reshape(cells + 1, -1)[:-1, :-1].ravel()
    faces = np.stack([first, first + cells + 1, first + 1, first + 1, first + cells + 1, first + cells + 2], 1)

    def texture(values: np.ndarray) -> dict[str, Any]:
        data = mitsuba.TensorXf(np.ascontiguousarray(values))
        return {"type": "bitmap", "data": data, "raw": True, "filter_type": "nearest", "wrap_mode": "clamp"}

    parts, light = mitsuba.Properties(), rgba[..., :3] ** lens.gamma * rgba[..., 3:]
    black = {"type": "diffuse", "reflectance": 0.0}
    parts["emitter"] = mitsuba.load_dict({"type": "area", "radiance": texture(light)})
    parts["bsdf"] = mitsuba.load_dict({"type": "mask", "opacity": texture(rgba[..., 3:]), "bsdf": black})
    mesh = mitsuba.Mesh("layer", len(points), 2 * len(faces), has_vertex_texcoords=True, props=parts)
    values = mitsuba.traverse(mesh)
    values["vertex_positions"] = (points / (focal_px * disparity[:, None])).astype(np.float32).ravel()
    values["vertex_texcoords"] = np.stack([u, v], 1).astype(np.float32).ravel()
    values["faces"] = faces.astype(np.uint32).ravel()
    values.update()
    return mesh
