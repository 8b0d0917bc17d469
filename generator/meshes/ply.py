"""PLY, with colours on its vertices or faces, or one texture. trimesh cannot read faces of mixed sizes in binary."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bokehbench.errors import BokehError
from bokehbench.generator.meshes.parts import Piece
from bokehbench.generator.meshes.polygons import triangulate
from bokehbench.generator.meshes.source import Source, as_picture, as_text, check_count
from bokehbench.generator.solid.model import GREY

_TYPES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}
_MOST_HEAD = 2**16
Table = dict[str, np.ndarray]  # a list's values are joined, with their counts under "<name> sizes"


class _Property(NamedTuple):
    name: str
    kind: np.dtype
    size_kind: np.dtype | None  # of a list


def read(source: Source) -> Iterator[Piece]:
    head = re.match(rb"ply\s.*?\bend_header[ \t]*\r?\n", source.head(_MOST_HEAD), re.DOTALL)
    if not head:
        raise BokehError("damaged (it has no PLY header); export it again")
    text = as_text(head[0])
    check_count(sum(map(int, re.findall(r"^element face (\d+)", text, re.MULTILINE))), at_least=True)
    tables, pictures = _tables(text, source.read()[head.end() :]), re.findall(r"(?im)^comment TextureFile (.+)$", text)
    vertex, face = tables["vertex"], tables.get("face", {})
    if "tristrips" in tables:
        source.warnings.append("its triangle strips are not supported, and are left out")
    if not (key := next((name for name in ("vertex_indices", "vertex_index") if name in face), None)):
        return
    vertices, corners = np.stack([vertex[axis] for axis in "xyz"], 1).astype(float), face[key].astype(int)
    if corners.min(initial=0) < 0:
        raise BokehError("damaged (a face uses a vertex that is not there); export it again")
    triangles, faces = triangulate(vertices, corners, face[f"{key} sizes"])
    numbers, colour = corners[triangles], GREY
    if (painted := _colours(face)) is not None:
        colour = painted[faces, None].repeat(3, 1)
    elif (painted := _colours(vertex)) is not None:
        colour = painted[numbers]
    normals = _columns(vertex, "nx ny nz")
    piece = Piece(vertices[numbers], colour, None if normals is None else normals[numbers])
    uv = _columns(vertex, "s t", "u v", "texture_u texture_v")
    uv = (
        face["texcoord"].reshape(-1, 2)[triangles]
        if len(face.get("texcoord", ()))
        else None
        if uv is None
        else uv[numbers]
    )
    if uv is None or not pictures:
        yield piece
        return
    chosen = face["texnumber"][faces] if "texnumber" in face else np.zeros(len(faces), int)
    for number in np.unique(chosen):
        path, own = source.need(pictures[int(number)]), chosen == number
        texture, normals = (
            as_picture(source.read(path), path.name),
            None if piece.normals is None else piece.normals[own],
        )
        yield Piece(piece.points[own], np.ones(3), normals, uv[own] * (1, -1) + (0, 1), texture)


def _columns(table: Table, *choices: str) -> np.ndarray | None:
    names = next((choice.split() for choice in choices if table.keys() >= set(choice.split())), None)
    return None if names is None else np.stack([table[name] for name in names], 1)


def _colours(table: Table) -> np.ndarray | None:
    values = _columns(table, "red green blue", "r g b", "diffuse_red diffuse_green diffuse_blue")
    if values is None:
        return None
    return values / (
        65535 if values.dtype.str[1:] == "u2" else 255 if values.dtype.kind != "f" or values.max(initial=0) > 1.5 else 1
    )


def _tables(head: str, body: bytes) -> dict[str, Table]:
    """Text is read as if it were binary doubles."""
    is_text, is_big_endian = "format ascii" in head, "binary_big_endian" in head
    data, offset, tables = np.array(body.split(), float).tobytes() if is_text else body, 0, {}

    def kind(word: str) -> np.dtype:
        return np.dtype(_TYPES.get(word, word)).newbyteorder(">" if is_big_endian else "<")

    for element in re.split(r"(?m)^element ", head)[1:]:
        (name, count), lines = element.split()[:2], re.findall(r"(?m)^property (?:list (\w+) )?(\w+) (\S+)", element)
        properties = [_Property(key, kind(word), kind(size) if size else None) for size, word, key in lines]
        stored = (
            [_Property(p.name, np.dtype(float), p.size_kind and np.dtype(float)) for p in properties]
            if is_text
            else properties
        )
        table, offset = _table(data, offset, int(count), stored)
        tables[name] = table | {one.name: table[one.name].astype(one.kind) for one in properties if one.name in table}
    return tables


def _table(data: bytes, offset: int, count: int, properties: list[_Property]) -> tuple[Table, int]:
    """Rows are read in runs that have the same lengths of lists: in most files, all at once."""
    parts, most = dict[str, list[np.ndarray]](), count
    while count and properties:
        fields, end = list[tuple[str, np.dtype, tuple[int, ...]]](), offset
        for name, kind, size_kind in properties:
            size = 1
            if size_kind is not None:
                size, end = int(np.frombuffer(data, size_kind, 1, end)[0]), end + size_kind.itemsize
                fields.append((f"{name} sizes", size_kind, ()))
            fields.append((name, kind, (size,)))
            end += size * kind.itemsize
        rows = np.frombuffer(data, fields, max(1, min(count, most, (len(data) - offset) // (end - offset))), offset)
        lists = [name for name, _, _ in fields if name.endswith(" sizes")]
        run = min([len(rows), *(int(n) for name in lists for n in np.flatnonzero(rows[name] != rows[name][0])[:1])])
        for name, _, _ in fields:
            parts.setdefault(name, []).append(
                rows[name][:run].ravel().astype(int if name in lists else rows[name].dtype)
            )
        offset, count, most = offset + run * rows.itemsize, count - run, 4 * run
    return {name: np.concatenate(values) for name, values in parts.items()}, offset
