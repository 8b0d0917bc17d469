"""The materials of an OBJ file."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from bokehbench.generator.meshes.parts import Piece
from bokehbench.generator.meshes.source import Source, as_picture, as_text
from bokehbench.generator.solid.model import GREY
from bokehbench.generator.solid.textures import is_opaque

_NUMBER = r"\s+[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?=\s)"
_OPTION = re.compile(rf"-(?:(s|o|t|mm)((?:{_NUMBER}){{1,3}})|([a-z]+)(\s+\S+))\s+")
_HARMLESS_OPTIONS = {"bm", "blendu", "blendv", "boost", "texres", "cc"}
# These say how a surface shines or is dented, which our diffuse light leaves out anyway.
_HARMLESS_KEYS = [
    "ka",
    "ks",
    "ns",
    "ni",
    "tf",
    "tr",
    "illum",
    "sharpness",
    "pr",
    "pm",
    "ps",
    "pc",
    "pcr",
    "aniso",
    "anisor",
    "norm",
    "bump",
    "refl",
]


class TextureLine(NamedTuple):
    name: str
    options: dict[str, list[str]]

    @classmethod
    def parse(cls, text: str) -> "TextureLine":
        """The name is all that follows the options, spaces and all."""
        options = {}
        while match := _OPTION.match(text):
            options[match[1] or match[3]], text = (match[2] or match[4]).split(), text[match.end() :]
        return cls(text, options)

    def pair(self, option: str, default: float) -> np.ndarray:
        return np.array([*map(float, self.options.get(option, ())), default, default][:2])


@dataclass
class Material:
    name: str = ""
    file: Path | None = None
    lines: dict[str, str] = field(default_factory=dict)  # by keyword, in lower case

    def numbers(self, key: str, default: float) -> list[float]:
        return [float(word.replace(",", ".")) for word in self.lines.get(key, "").partition("#")[0].split()] or [
            default
        ]

    @property
    def is_invisible(self) -> bool:
        return self._dissolve() == 0 and "map_d" not in self.lines

    def _dissolve(self) -> float:
        return float(self.lines.get("d", "1").partition("#")[0].split()[-1])

    def dress(self, piece: Piece, source: Source) -> Piece:
        """`piece` has the file's own texture coordinates, and any vertex colours. A texture replaces Kd."""
        self._name_the_rest(source)
        paint, matte = (
            TextureLine.parse(self.lines[key]) if self.lines.get(key) else None for key in ("map_kd", "map_d")
        )
        if piece.colour.ndim == 1 and self.lines.get("kd", "x")[0] not in "sx":
            piece = piece._replace(colour=np.broadcast_to(self.numbers("kd", GREY[0])[:3], 3))
        if not (line := paint or matte):
            return piece._replace(uv=None)
        texture = self._texture(paint, matte, source)
        if piece.uv is None:
            source.warnings.append(f"the faces of material {self.name} have no texture coordinates, so they are plain")
            return piece
        uv = (piece.uv * line.pair("s", 1) + line.pair("o", 0)) * (1, -1) + (0, 1)
        piece = piece._replace(uv=uv, texture=texture, colour=np.ones(3) if paint else piece.colour)
        return piece._replace(wraps=("clamp", "clamp")) if line.options.get("clamp") == ["on"] else piece

    def _texture(self, paint: TextureLine | None, matte: TextureLine | None, source: Source) -> Image.Image:
        paths = [line and source.need(line.name, self.file) for line in (paint, matte)]
        colours, cover = (as_picture(source.read(path), path.name) if path else None for path in paths)
        for line in filter(None, (paint, matte)):
            for option in sorted(line.options.keys() - {"s", "o", "clamp", "imfchan"} - _HARMLESS_OPTIONS):
                source.warnings.append(f"the texture option -{option} of material {self.name} is not supported")
        if paint and matte and any((paint.pair(k, d) != matte.pair(k, d)).any() for k, d in (("s", 1), ("o", 0))):
            source.warnings.append(
                f"the map_d of material {self.name} is laid as its map_Kd is, and not by its own options"
            )
        texture = colours or Image.new("RGBA", cover.size if cover else (1, 1), "white")
        if matte and cover:
            # An opaque picture that is also the colour is no matte: its dark paint would become holes.
            usual = "l" if is_opaque(cover) and paths[0] != paths[1] else "m"
            channel = matte.options.get("imfchan", [usual])[0].upper()
            alpha = cover.convert("L") if channel not in "RGBM" else cover.getchannel(channel.replace("M", "A"))
            size = max(texture.size, alpha.size)
            texture = Image.merge("RGBA", [band.resize(size) for band in (*texture.split()[:3], alpha)])
        return texture

    def _name_the_rest(self, source: Source) -> None:
        for key, value in self.lines.items():
            is_dark = key == "ke" and not any(self.numbers("ke", 0))
            is_read = key in ("map_kd", "map_d") or (key == "kd" and value[:1] not in "sx")
            if key == "d" and self._dissolve() < 1:
                source.warnings.append(f"material {self.name} is see-through, and is drawn opaque")
            elif not (is_read or is_dark or key == "d" or key.removeprefix("map_") in _HARMLESS_KEYS):
                source.warnings.append(f"the line '{key}' of material {self.name} is not supported")


def read_materials(path: Path, source: Source) -> dict[str, Material]:
    materials, current = dict[str, Material](), Material()
    for line in as_text(source.read(path)).replace("\\\n", " ").split("\n"):
        key, _, rest = re.sub(r"^(\S+)\s+", r"\1 ", line.strip()).partition(" ")
        if key.lower() == "newmtl":
            current = materials[rest] = Material(rest, path)
        elif key and not key.startswith("#") and rest:
            current.lines[key.lower()] = rest
    for material in materials.values():  # a mesh's hash, which decides its split, covers textures that no face uses
        if found := source.find(TextureLine.parse(material.lines.get("map_kd", "")).name, path):
            source.read(found)
    return materials
