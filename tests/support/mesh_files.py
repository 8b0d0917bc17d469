"""Small mesh files in each format, made as {name: content} for the tests of the readers."""

import base64
import io
import json
import struct

import numpy as np
from PIL import Image

BOARD = np.float32([(0, 0, 0), (0.6, 0, 0), (0.6, 1, 0), (0, 1, 0)])
UV = np.float32([(0, 1), (1, 1), (1, 0), (0, 0)])  # as glTF counts it
TWO = np.uint16([0, 1, 2, 0, 2, 3])
CORNERS = "".join(f"v {x:g} {y:g} {z:g}\n" for x, y, z in BOARD)
FACE = "vt 0 0\nvt 1 0\nvt 1 1\nvt 0 1\nusemtl paint\nf 1/1 2/2 3/3 4/4\n"
SIGN = f"mtllib sign.mtl\n{CORNERS}{FACE}"
QUARTERS = (
    np.uint8([[(230, 30, 30, 255), (30, 200, 30, 255)], [(30, 30, 130, 255), (240, 220, 30, 255)]])
    .repeat(32, 0)
    .repeat(32, 1)
)
RED = {"pbrMetallicRoughness": {"baseColorFactor": [0.8, 0.02, 0.02, 1]}}


def png(samples=QUARTERS):
    Image.fromarray(samples).save(stream := io.BytesIO(), "PNG")
    return stream.getvalue()


def holed(alpha):
    """Return a texture with this alpha in its top-left quarter."""
    samples = QUARTERS.copy()
    samples[:32, :32, 3] = alpha
    return png(samples)


def obj(text=SIGN, mtl="map_Kd paint.png", **others):
    return {"sign.obj": text, "sign.mtl": f"newmtl paint\n{mtl}\n", "paint.png": png()} | others


def painted(material=None, **texture):
    return {"pbrMetallicRoughness": {"baseColorTexture": {"index": 0} | texture}} | (material or {})


def gltf(attributes=None, material=RED, edit=lambda tree, add: None, picture=None, binary=False, **primitive):
    """Write the board as glTF. `edit` may change the JSON, and `add` may add accessors."""
    tree, blob = {"asset": {"version": "2.0"}, "accessors": [], "bufferViews": []}, bytearray()

    def add(values, **more):
        rows = values.reshape(len(values), -1)
        padded = np.pad(rows.view(np.uint8), ((0, 0), (0, 4 if values.ndim > 1 else 0)))  # as if interleaved
        stride = {"byteStride": padded.shape[1]} if values.ndim > 1 else {}
        tree["bufferViews"].append({"buffer": 0, "byteOffset": len(blob), "byteLength": padded.nbytes} | stride)
        blob.extend(padded.tobytes() + bytes(-padded.nbytes % 4))
        shape = {1: "SCALAR", 2: "VEC2", 3: "VEC3", 4: "VEC4", 16: "MAT4"}[rows.shape[1]]
        kind = {"float32": 5126, "uint32": 5125, "uint16": 5123, "uint8": 5121}[values.dtype.name]
        tree["accessors"].append(
            {"bufferView": len(tree["bufferViews"]) - 1, "componentType": kind, "count": len(values), "type": shape}
            | more
        )
        return len(tree["accessors"]) - 1

    given = {"POSITION": BOARD} | (attributes or {})
    numbers = {k: add(v, normalized=v.dtype.kind == "u" and not k.startswith("JOINTS")) for k, v in given.items()}
    indices = primitive.pop("indices", TWO)
    primitive |= (
        {"attributes": numbers}
        | ({} if indices is None else {"indices": add(indices)})
        | ({"material": 0} if material else {})
    )
    tree |= {
        "meshes": [{"primitives": [primitive]}],
        "nodes": [{"mesh": 0}],
        "scenes": [{"nodes": [0]}],
        "materials": [material],
    }
    tree |= {"textures": [{"source": 0}], "images": [{"uri": "my%20paint.png"}]}
    edit(tree, add)
    tree["buffers"] = [
        {"byteLength": len(blob)} | ({} if binary else {"uri": f"data:;base64,{base64.b64encode(blob).decode()}"})
    ]
    text = json.dumps(tree).encode()
    text += b" " * (-len(text) % 4)
    glb = (
        struct.pack("<4sIII4s", b"glTF", 2, 28 + len(text) + len(blob), len(text), b"JSON")
        + text
        + struct.pack("<I4s", len(blob), b"BIN\0")
        + blob
    )
    return {"sign.glb" if binary else "sign.gltf": glb if binary else text, "my paint.png": picture or png()}


def textured(uv=UV, material=None, **options):
    return gltf({"TEXCOORD_0": np.asarray(uv)}, material or painted(), **options)


def changed(**values):
    return lambda tree, add: tree.update(values)


def sampled(**sampler):
    return changed(samplers=[sampler], textures=[{"source": 0, "sampler": 0}])


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / next(iter(files))


def rigged(tree, add):
    """Add an armature turned a quarter, which the inverse bind matrix undoes.

    The mesh's own node counts for nothing.
    """
    tree["nodes"] = [{"rotation": [0, 0, 0.5**0.5, 0.5**0.5], "children": [1, 2]}, {"mesh": 0, "skin": 0}, {}]
    undo = np.float32([[0, 1, 0, 0], [-1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    tree["skins"] = [{"joints": [2], "inverseBindMatrices": add(undo.T.reshape(1, 16).copy())}]


def morphed(tree, add):
    """Add half of a sparse morph target, which moves one corner."""
    places, values = (tree["accessors"][add(v)] for v in (np.uint8([2]), np.float32([0.8, 0, 0])))
    sparse = {
        "count": 1,
        "indices": {k: places[k] for k in ("bufferView", "componentType")},
        "values": {"bufferView": values["bufferView"]},
    }
    tree["accessors"].append({"componentType": 5126, "count": 4, "type": "VEC3", "sparse": sparse})
    tree["meshes"][0]["primitives"][0]["targets"], tree["meshes"][0]["weights"] = (
        [{"POSITION": len(tree["accessors"]) - 1}],
        [0.5],
    )


def ply(kind):
    """Write the board as a quad, after a triangle with no area, painted red."""
    head = f"ply\nformat {kind} 1.0\nelement vertex 4\n" + "".join(f"property float {axis}\n" for axis in "xyz")
    head += "property uchar red\nproperty uchar green\nproperty uchar blue\n"
    head += "element face 2\nproperty list uchar int vertex_indices\nend_header\n"
    if kind == "ascii":
        return {"sign.ply": head + "".join(f"{x} {y} {z} 204 26 26\n" for x, y, z in BOARD) + "3 0 0 0\n4 0 1 2 3\n"}
    order = ">" if "big" in kind else "<"
    rows = [struct.pack(f"{order}3f3B", *corner, 204, 26, 26) for corner in BOARD]
    return {"sign.ply": head.encode() + b"".join(rows) + struct.pack(f"{order}B3iB4i", 3, 0, 0, 0, 4, 0, 1, 2, 3)}
