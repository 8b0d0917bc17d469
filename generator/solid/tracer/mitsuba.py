"""The same scene behind Mitsuba's thin lens: its camera, rays, textures and film, and none of our formulas."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from bokehbench.errors import BokehError
from bokehbench.generator.mitsuba import compiled_mitsuba, thin_lens
from bokehbench.generator.solid.scene import LEAST_ALPHA, SolidScene, Surface
from bokehbench.protocol.lens import Lens

_SAMPLES_A_PASS = 2**26  # in all the pixels together


class MitsubaRenderer:
    def __init__(self, scene: SolidScene, cuda: bool = False) -> None:
        self.mitsuba = compiled_mitsuba(cuda)
        self.frame = scene.frame
        self.focal_px = scene.focal_px
        meshes = {
            f"surface{n}": _mesh(self.mitsuba, surface)
            for n, surface in enumerate(scene.surfaces)
            if len(surface.points)
        }
        self.scene = self.mitsuba.load_dict({"type": "scene", **meshes}, optimize=False)
        self.integrator = _integrator(self.mitsuba.variant())(self.mitsuba.Properties())

    def _sensor(self, lens: Lens, samples: int) -> Any:
        if lens.blur and lens.focus <= 0:
            raise BokehError("Mitsuba cannot focus at infinity; give a focus above 0.")
        return self.mitsuba.load_dict(thin_lens(lens, *self.frame, self.focal_px, samples))

    def render(self, lenses: Sequence[Lens], rays: int) -> np.ndarray:
        """Return linear light, [lenses, H, W, 3]."""
        passes = math.ceil(rays * math.prod(self.frame) / _SAMPLES_A_PASS)
        out = np.zeros((len(lenses), *self.frame.shape, 3), np.float32)
        for picture, lens in zip(out, lenses):
            sensor = self._sensor(lens, math.ceil(rays / passes))
            for seed in range(passes):
                picture += np.array(self.integrator.render(self.scene, sensor, seed))[..., :3] / passes
        return out

    def disparity(self) -> np.ndarray:
        y, x = np.indices(self.frame.shape, np.float32).reshape(2, -1) + 0.5
        pixels = self.mitsuba.Point2f(x / self.frame.width, y / self.frame.height)
        middle = self.mitsuba.Point2f(0.5, 0.5)
        rays, _ = self._sensor(Lens(0, 1), 1).sample_ray(0, 0, pixels, middle)
        return 1 / np.array(_first_solid_hit(self.scene, rays).p.z).reshape(self.frame.shape)


def _mesh(mitsuba: Any, surface: Surface) -> Any:
    def bitmap(values: np.ndarray) -> dict[str, Any]:
        return {"type": "bitmap", "data": mitsuba.TensorXf(np.ascontiguousarray(values)), "raw": True}

    bsdf: dict[str, Any] = {"type": "diffuse", "reflectance": 1.0}
    if surface.texture is not None:
        bsdf["reflectance"] = bitmap(surface.texture[..., :3])
        if surface.is_cut_out:
            bsdf = {"type": "mask", "opacity": bitmap(surface.texture[..., 3:]), "bsdf": bsdf}
    parts, count = mitsuba.Properties(), len(surface.points)
    parts["bsdf"] = mitsuba.load_dict(bsdf)
    mesh = mitsuba.Mesh("surface", 3 * count, count, has_vertex_texcoords=surface.uv is not None, props=parts)
    mesh.add_attribute("vertex_light", 3, surface.light.astype(np.float32).ravel())
    mesh.add_attribute("face_light", 3, surface.light.mean(1).astype(np.float32).ravel())
    values = mitsuba.traverse(mesh)
    # Mitsuba's camera has +x to its left and +y up.
    values["vertex_positions"] = (surface.points * (-1, -1, 1)).astype(np.float32).ravel()
    values["faces"] = np.arange(3 * count, dtype=np.uint32)
    if surface.uv is not None:
        values["vertex_texcoords"] = surface.uv.astype(np.float32).ravel()
    values.update()
    return mesh


def _first_solid_hit(scene: Any, rays: Any) -> Any:
    import drjit

    def is_clear(hit: Any) -> Any:
        return hit.is_valid() & (hit.bsdf().eval_null_transmission(hit).x > 1 - LEAST_ALPHA)

    def go_on(hit: Any, _: Any) -> tuple[Any, Any]:
        hit = scene.ray_intersect(hit.spawn_ray(rays.d))
        return hit, is_clear(hit)

    first = scene.ray_intersect(rays)
    return drjit.while_loop((first, is_clear(first)), lambda _, clear: clear, go_on)[0]


@cache
def _integrator(variant: str) -> Any:
    """Light is part of the scene, so a ray ends at the first surface that stops it."""
    import drjit
    import mitsuba

    class Surfaces(mitsuba.SamplingIntegrator):
        def sample(self, scene: Any, sampler: Any, ray: Any, medium: Any = None, active: Any = True) -> Any:
            hit = _first_solid_hit(scene, mitsuba.Ray3f(ray))
            smooth, flat = (hit.shape.eval_attribute_3(f"{kind}_light", hit) for kind in ("vertex", "face"))
            light = drjit.select((smooth >= 0) & (smooth <= 1.001), smooth, flat)  # in a sliver, weights may be NaN
            return hit.bsdf().eval_diffuse_reflectance(hit, hit.is_valid()) * light, hit.is_valid(), []

    return Surfaces
