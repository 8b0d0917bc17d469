"""glTF 2.0: the meshes of its scene, as its nodes, morph weights and skins place them when no animation runs."""

from collections.abc import Iterator
from itertools import count, takewhile
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from bokehbench.errors import BokehError
from bokehbench.generator.meshes.gltf_file import GltfFile, as_unit
from bokehbench.generator.meshes.gltf_materials import Materials
from bokehbench.generator.meshes.parts import Piece
from bokehbench.generator.meshes.source import Source, check_count

_TRIANGLES, _STRIP, _FAN = 4, 5, 6
_HONOURED = {
    "KHR_texture_transform",
    "KHR_mesh_quantization",
    "KHR_materials_pbrSpecularGlossiness",
    "EXT_texture_webp",
}
# These change neither an outline nor a base colour.
_HARMLESS = {"KHR_lights_punctual", "KHR_xmp_json_ld"} | {
    f"KHR_materials_{name}"
    for name in ["unlit", "specular", "ior", "clearcoat", "sheen", "anisotropy", "emissive_strength", "variants"]
}


def read(source: Source) -> Iterator[Piece]:
    file = GltfFile(source)
    tree, materials = file.tree, Materials(file)
    if needed := sorted(set(tree.get("extensionsRequired", ())) - _HONOURED - _HARMLESS):
        raise BokehError(f"needs the extension {', '.join(needed)}, which is not supported; export it without")
    for name in sorted(set(tree.get("extensionsUsed", ())) - _HONOURED - _HARMLESS):
        source.warnings.append(f"the extension {name} is not supported, and is passed over")
    nodes, matrices = tree.get("nodes", []), _placements(tree)
    placed = [(n, primitive) for n in _shown(tree) for primitive in tree["meshes"][nodes[n]["mesh"]]["primitives"]]
    drawn = [
        (n, one) for n, one in placed if one.get("mode", _TRIANGLES) >= _TRIANGLES and "POSITION" in one["attributes"]
    ]
    if len(drawn) < len(placed):
        source.warnings.append("its points and lines are no faces, and are left out")
    check_count(sum(_count(tree, primitive) for _, primitive in drawn))
    for number, primitive in drawn:
        node = nodes[number]
        used, corners = np.unique(_corners(file, primitive), return_inverse=True)
        corners = corners.reshape(-1, 3)
        weights = node.get("weights", tree["meshes"][node["mesh"]].get("weights", []))
        points, normals = (_morphed(file, primitive, name, weights, used) for name in ("POSITION", "NORMAL"))
        is_skinned = "skin" in node and "JOINTS_0" in primitive["attributes"]
        matrix = (
            _skinned(file, primitive, tree["skins"][node["skin"]], matrices, used)
            if is_skinned
            else matrices[number][None]
        )
        if len(corners) and np.median(np.linalg.det(matrix[:, :3, :3])) < 0:  # a mirror turns every face over
            corners = corners[:, ::-1]
        assert points is not None
        points = (matrix[:, :3, :3] @ points[..., None])[..., 0] + matrix[:, :3, 3]
        if normals is not None:
            normals = (_cofactors(matrix) @ normals[..., None])[corners, :, 0]
        if piece := materials.dress(Piece(points[corners], np.ones(3), normals), primitive, used[corners]):
            yield piece


def _descend(tree: dict[str, Any], roots: list[int]) -> Iterator[tuple[int, int | None]]:
    """List each node with its parent, parents first."""
    waiting, seen = list[tuple[int, int | None]]((root, None) for root in reversed(roots)), set[int]()
    while waiting:
        number, parent = waiting.pop()
        if number in seen:
            raise BokehError("damaged (a node has two parents); export it again")
        seen.add(number)
        yield number, parent
        waiting += [(child, number) for child in reversed(tree["nodes"][number].get("children", []))]


def _roots(tree: dict[str, Any]) -> list[int]:
    nodes = tree.get("nodes", [])
    return sorted(set(range(len(nodes))) - {child for node in nodes for child in node.get("children", ())})


def _shown(tree: dict[str, Any]) -> list[int]:
    """Return the nodes of the file's chosen scene that have a mesh."""
    roots = tree["scenes"][tree.get("scene", 0)].get("nodes", []) if tree.get("scenes") else _roots(tree)
    return [number for number, _ in _descend(tree, roots) if "mesh" in tree["nodes"][number]]


def _placements(tree: dict[str, Any]) -> dict[int, np.ndarray]:
    """Return each node's matrix [4, 4] in the world."""
    matrices = dict[int, np.ndarray]()
    for number, parent in _descend(tree, _roots(tree)):
        node = tree["nodes"][number]
        own = np.reshape(node["matrix"], (4, 4)).T if "matrix" in node else np.eye(4)
        if "matrix" not in node:
            own[:3, :3] = Rotation.from_quat(node.get("rotation", (0, 0, 0, 1))).as_matrix() * node.get("scale", 1)
            own[:3, 3] = node.get("translation", 0)
        matrices[number] = own if parent is None else matrices[parent] @ own
    return matrices


def _listed(tree: dict[str, Any], primitive: dict[str, Any]) -> int:
    return tree["accessors"][primitive.get("indices", primitive["attributes"]["POSITION"])]["count"]


def _count(tree: dict[str, Any], primitive: dict[str, Any]) -> int:
    listed = _listed(tree, primitive)
    return listed // 3 if primitive.get("mode", _TRIANGLES) == _TRIANGLES else max(listed - 2, 0)


def _corners(file: GltfFile, primitive: dict[str, Any]) -> np.ndarray:
    """Return the vertex numbers [T, 3] of its triangles."""
    listed = (
        file.accessor(primitive["indices"])[:, 0]
        if "indices" in primitive
        else np.arange(_listed(file.tree, primitive))
    )
    n, mode = np.arange(_count(file.tree, primitive)), primitive.get("mode", _TRIANGLES)
    places = {
        _TRIANGLES: (3 * n, 3 * n + 1, 3 * n + 2),
        _STRIP: (n, n + 1 + n % 2, n + 2 - n % 2),
        _FAN: (n + 1, n + 2, 0 * n),
    }
    return listed.astype(int)[np.stack(places[mode], 1)]


def _morphed(
    file: GltfFile, primitive: dict[str, Any], name: str, weights: list[float], used: np.ndarray
) -> np.ndarray | None:
    if name not in primitive["attributes"]:
        return None
    values = file.accessor(primitive["attributes"][name], used).astype(float)
    for weight, target in zip(weights, primitive.get("targets", ())):
        if weight and name in target:
            values += weight * file.accessor(target[name], used)
    return values


def _skinned(
    file: GltfFile, primitive: dict[str, Any], skin: dict[str, Any], matrices: dict[int, np.ndarray], used: np.ndarray
) -> np.ndarray:
    """Return each vertex's matrix [V, 4, 4].

    The joints alone place it: the transform of the mesh's own node is ignored.
    """
    joints, attributes = np.array([matrices[joint] for joint in skin["joints"]]), primitive["attributes"]
    if "inverseBindMatrices" in skin:
        joints = joints @ file.accessor(skin["inverseBindMatrices"]).reshape(-1, 4, 4).swapaxes(1, 2)[: len(joints)]
    sets = list(takewhile(lambda n: f"JOINTS_{n}" in attributes, count()))
    numbers = np.hstack([file.accessor(attributes[f"JOINTS_{n}"], used) for n in sets]).astype(int)
    weights = np.hstack([as_unit(file.accessor(attributes[f"WEIGHTS_{n}"], used)) for n in sets]).astype(float)
    weights[weights.sum(1) == 0, 0] = 1
    weights /= weights.sum(1, keepdims=True)
    blend = np.zeros((len(weights), 4, 4))
    for weight, number in zip(weights.T, numbers.T):
        blend += weight[:, None, None] * joints[np.where(weight > 0, number, 0)]
    return blend


def _cofactors(matrix: np.ndarray) -> np.ndarray:
    """Return the matrices that turn normals, up to their length."""
    a, b, c = matrix[:, :3, :3].transpose(2, 0, 1)
    return np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)], 2)
