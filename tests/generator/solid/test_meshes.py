import numpy as np
import pytest
import trimesh
from PIL import Image

from bokehbench import BokehError, Dataset
from bokehbench.generator.solid import meshes
from bokehbench.generator.solid.meshes import read_model
from helpers import refused, run

OBJ = """mtllib sign.mtl
v 0 0 0
v 2 0 0
v 2 4 0
v 0 4 0
vt 0 0
vt 1 0
vt 1 1
vt 0 1
usemtl paint
f 1/1 2/2 3/3 4/4
"""


@pytest.fixture
def sign(tmp_path):
    """An upright board, red at its top and blue at its foot."""
    (tmp_path / "sign").mkdir()
    (tmp_path / "sign/sign.obj").write_text(OBJ)
    (tmp_path / "sign/sign.mtl").write_text("newmtl paint\nKd 0.5 0.5 0.5\nmap_Kd paint.png\n")
    Image.fromarray(np.uint8([[(255, 0, 0)], [(0, 0, 255)]])).save(tmp_path / "sign/paint.png")
    return tmp_path / "sign/sign.obj"


def check_sign(path):
    (part,) = read_model(path)[0].parts
    assert np.ptp(part.points, axis=(0, 1)).tolist() == [0.5, 1, 0]
    assert np.array_equal(part.uv[..., 1], 1 - part.points[..., 1])
    assert part.texture.getpixel((0, 0)) == (255, 0, 0, 255)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_obj_stands_upright_with_its_texture(sign, encoding):
    for path in (sign, sign.with_suffix(".mtl")):
        path.write_text(path.read_text() + "# été\n", encoding, newline="\r\n")
    check_sign(sign)


@pytest.mark.parametrize("suffix", [".glb", ".gltf"])
def test_gltf_reads_as_its_obj(sign, suffix):
    trimesh.load_scene(sign).export(sign.with_suffix(suffix))
    check_sign(sign.with_suffix(suffix))


@pytest.mark.parametrize("written", [r"C:\Users\me\paint.png", "-s 1 1 1 paint.png", "./paint.png", "../../paint.png"])
def test_texture_is_found_beside_the_mesh_however_it_is_written(sign, written):
    sign.with_suffix(".mtl").write_text(f"newmtl paint\nmap_Kd {written}\n")
    check_sign(sign)


@pytest.mark.parametrize("written", ["../outside.png", "{folder}/outside.png", "link.png", "nowhere.png"])
def test_texture_outside_the_folder_is_never_read(sign, tmp_path, written):
    Image.new("RGB", (2, 2)).save(tmp_path / "outside.png")
    sign.with_name("link.png").symlink_to(tmp_path / "outside.png")
    sign.with_suffix(".mtl").write_text(f"newmtl paint\nmap_Kd {written.format(folder=tmp_path)}\n")
    with pytest.raises(BokehError, match=r"sign.obj: it needs .*png.*copy that file beside it"):
        read_model(sign)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("sign.obj", "", "no triangle"),
        ("sign.obj", OBJ.replace("4/4", "9/4"), "damaged"),
        ("sign.obj", OBJ.replace("v 2 4", "v nan 4"), "not a number"),
        ("sign.obj", OBJ + "f 1/1 2/2 3/3\n", "over the limit of 2; decimate"),
        ("paint.png", "not a picture", "paint.png"),
    ],
)
def test_faulty_mesh_is_named_with_the_remedy(sign, monkeypatch, name, content, message):
    monkeypatch.setattr(meshes, "MAX_TRIANGLES", 2)
    sign.with_name(name).write_text(content)
    with pytest.raises(BokehError, match=f"sign.obj: .*{message}"):
        read_model(sign)


def test_a_changed_texture_changes_the_hash(sign):
    before = read_model(sign)[1]
    Image.new("RGB", (2, 2)).save(sign.with_name("paint.png"))
    assert read_model(sign)[1] != before


def test_users_folder_makes_a_dataset(tmp_path):
    (tmp_path / "mine").mkdir()
    for n in range(24):
        trimesh.creation.box((0.3, 1 + n / 50, 0.2)).export(tmp_path / f"mine/post {n}.{'obj' if n % 2 else 'glb'}")
    job = (
        "generate",
        "mini-solid",
        "--meshes",
        tmp_path / "mine",
        "--size",
        48,
        "--scenes",
        1,
        "--out",
        tmp_path / "out",
    )
    run(*job)
    assert Dataset(tmp_path / "out")[0].meta.assets[0].startswith("post ")
    (tmp_path / "mine/broken.glb").write_text("glTF")
    assert "broken.glb: damaged" in refused(*job)
