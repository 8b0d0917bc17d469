"""STL, through trimesh. It has no colour."""

import io
from collections.abc import Iterator

from trimesh.exchange.stl import load_stl

from bokehbench.generator.meshes.parts import Piece
from bokehbench.generator.meshes.source import Source, as_text, check_count
from bokehbench.generator.solid.model import GREY

_HEAD, _TRIANGLE = 84, 50  # bytes, in the binary form


def read(source: Source) -> Iterator[Piece]:
    stated = int.from_bytes(source.head(_HEAD)[-4:], "little")
    length = _HEAD + _TRIANGLE * stated
    is_binary = 0 <= source.path.stat().st_size - length < _TRIANGLE  # some writers add a line end
    check_count(stated if is_binary else source.count(b"endfacet"), at_least=not is_binary)
    content = source.read()[:length] if is_binary else as_text(source.read()).encode("ascii", "replace")
    found = load_stl(io.BytesIO(content))
    for solid in found["geometry"].values() if "geometry" in found else [found]:
        if "face_attributes" in solid and any(values.any() for values in solid["face_attributes"].values()):
            source.warnings.append("colours in an STL file are not supported")
        yield Piece(solid["vertices"][solid["faces"]].astype(float), GREY)
