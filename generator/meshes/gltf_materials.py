"""The base colour of a glTF primitive: its material's factor, times its texture, times its vertex colours."""

import math
from functools import cache
from typing import Any

import numpy as np
from PIL import Image

from bokehbench.errors import BokehError
from bokehbench.generator.meshes.gltf_file import GltfFile, as_unit
from bokehbench.generator.meshes.parts import Piece, Wrap
from bokehbench.generator.meshes.source import as_picture
from bokehbench.generator.solid.model import GREY
from bokehbench.generator.solid.scene import LEAST_ALPHA
from bokehbench.protocol.lens import GAMMA

_WRAPS: dict[int, Wrap] = {10497: "repeat", 33071: "clamp", 33648: "mirror"}
_NEAREST, _BLOCKY_PX = 9728, 512  # a texture that asks for sharp texels is enlarged to about this size


class Materials:
    def __init__(self, file: GltfFile) -> None:
        self.file, self.warn = file, file.source.warnings.append
        self.texture = cache(self._texture)

    def dress(self, piece: Piece, primitive: dict[str, Any], corners: np.ndarray) -> Piece | None:
        """Give a piece its material, or return None if that hides it whole.

        `corners` holds each triangle's vertex numbers.
        """
        attributes = primitive["attributes"]
        if "material" not in primitive and "COLOR_0" not in attributes:
            return piece._replace(colour=GREY)
        material: dict[str, Any] = (
            self.file.tree["materials"][primitive["material"]] if "material" in primitive else {"doubleSided": True}
        )
        name, mode = material.get("name", primitive.get("material")), material.get("alphaMode", "OPAQUE")
        factor, painting = _base_colour(material)
        colour, opacity = factor[:3], 1.0 if mode == "OPAQUE" else float(factor[3])
        if "COLOR_0" in attributes:
            painted = as_unit(self.file.accessor(attributes["COLOR_0"], corners))
            colour = colour * painted[..., :3]
            if mode != "OPAQUE" and painted[..., 3:].min(initial=1) < 1:
                self.warn(f"the alpha of the vertex colours of material {name} is not supported")
        if any(material.get("emissiveFactor", ())):
            self.warn(f"material {name} glows, which is not supported")
        cutoff = material.get("alphaCutoff", 0.5) if mode == "MASK" else 0.0
        if opacity < cutoff or (mode == "BLEND" and opacity == 0):
            return None
        if mode == "BLEND" and opacity < 1:
            self.warn(f"material {name} is see-through, and is drawn opaque")
        piece = piece._replace(colour=colour.clip(min=0) ** (1 / GAMMA), one_sided=not material.get("doubleSided"))
        if not painting:
            return piece
        moved = painting.get("extensions", {}).get("KHR_texture_transform", {})
        if (key := f"TEXCOORD_{moved.get('texCoord', painting.get('texCoord', 0))}") not in attributes:
            self.warn(f"the faces of material {name} have no texture coordinates, so they are plain")
            return piece
        least_alpha = {"OPAQUE": 0.0, "MASK": cutoff / (opacity or 1)}.get(mode, LEAST_ALPHA)
        texture, wraps = self.texture(painting["index"], least_alpha)
        return piece._replace(
            uv=_moved(self.file.accessor(attributes[key], corners.ravel()), moved).reshape(-1, 3, 2),
            texture=texture,
            wraps=wraps,
        )

    def _texture(self, number: int, least_alpha: float) -> tuple[Image.Image, tuple[Wrap, Wrap]]:
        """Read a texture, and move its alpha so that the renderer's threshold falls where `least_alpha` was."""
        tree = self.file.tree
        entry = tree["textures"][number]
        extensions = entry.get("extensions", {})
        if (source := entry.get("source", extensions.get("EXT_texture_webp", {}).get("source"))) is None:
            raise BokehError(
                f"a texture needs {', '.join(extensions) or 'a picture'}; export it with PNG or JPEG textures"
            )
        image, sampler = tree["images"][source], tree["samplers"][entry["sampler"]] if "sampler" in entry else {}
        data = self.file.load(image["uri"]) if "uri" in image else bytes(self.file.view(image["bufferView"]))
        picture = as_picture(data, image.get("name") or image.get("uri", f"number {source}")[:60])
        shift = 255 * (LEAST_ALPHA - least_alpha) + 0.5 if least_alpha else 255
        picture.putalpha(picture.getchannel("A").point(lambda alpha: min(max(int(alpha + shift), 0), 255)))
        if sampler.get("magFilter") == _NEAREST and (times := _BLOCKY_PX // max(picture.size)) > 1:
            picture = picture.resize((picture.width * times, picture.height * times), Image.Resampling.NEAREST)
        return picture, (_WRAPS[sampler.get("wrapS", 10497)], _WRAPS[sampler.get("wrapT", 10497)])


def _base_colour(material: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any] | None]:
    """Return the linear RGBA factor, and the texture's entry. Older Sketchfab files hold them under an extension."""
    if glossy := material.get("extensions", {}).get("KHR_materials_pbrSpecularGlossiness"):
        return np.array(glossy.get("diffuseFactor", [1.0] * 4)), glossy.get("diffuseTexture")
    metallic = material.get("pbrMetallicRoughness", {})
    return np.array(metallic.get("baseColorFactor", [1.0] * 4)), metallic.get("baseColorTexture")


def _moved(uv: np.ndarray, transform: dict[str, Any]) -> np.ndarray:
    """Apply KHR_texture_transform, which scales, then turns anticlockwise in the picture, and then shifts."""
    cos, sin = math.cos(transform.get("rotation", 0)), math.sin(transform.get("rotation", 0))
    return (uv * transform.get("scale", (1.0, 1.0))) @ np.array([(cos, -sin), (sin, cos)]) + transform.get("offset", 0)
