import hashlib
import http.server
import io
import tarfile
import threading
from functools import partial

import numpy as np
import pytest
from PIL import Image

from bokehbench import Dataset, images
from bokehbench.generator import assets, photo_pack
from helpers import disc, refused, run, texture


@pytest.fixture
def folder(tmp_path):
    matte = np.uint8(255 * disc(40, 40, 20, 20, 17).numpy())
    for n in range(25):
        colour = images.to_array(texture(40, 40, n))
        for name, samples in (
            (f"bg/é {n % 2}/b {n}.PNG", colour),
            (f"foregrounds/f{n}.png", np.dstack([colour, matte])),
        ):
            (tmp_path / "pictures" / name).parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(samples).save(tmp_path / "pictures" / name, "PNG")
    return tmp_path / "pictures"


def both_splits(folder, **options):
    return [assets.load_assets(str(folder), split, **options) for split in ("train", "test")]


def test_clutter_and_file_names_do_not_change_a_folder(folder):
    before = [split.fingerprint for split in both_splits(folder)]
    (folder / "bg/__MACOSX").mkdir()
    for name in ("._x.png", ".DS_Store", "__MACOSX/y.png", "Thumbs.db", "notes.txt"):
        (folder / "bg" / name).write_text("not a picture")
    (folder / "foregrounds/f0.png").rename(folder / "foregrounds/zzz.png")
    assert [split.fingerprint for split in both_splits(folder)] == before


def test_no_picture_is_in_both_splits(folder):
    train, test = ({a.sha256 for a in (*split.backgrounds, *split.foregrounds)} for split in both_splits(folder))
    assert len(train) + len(test) == len(train | test) == 50
    pack = photo_pack.photos()
    assert len({photo.sha256 for photo in pack}) == len(pack) == 179
    fit, validation = (set(assets.load_assets(str(folder), name).backgrounds) for name in ("fit", "validation"))
    assert fit and validation and not fit & validation


def test_opaque_and_clear_cutouts_are_named_and_skipped(folder, caplog):
    for name, alpha in (("solid", 255), ("empty", 0)):
        Image.new("RGBA", (20, 20), (9, 9, 9, alpha)).save(folder / f"foregrounds/{name}.png")
    assert sum(len(split.foregrounds) for split in both_splits(folder)) == 25
    assert "solid.png: fully opaque" in caplog.text
    assert "empty.png: fully clear" in caplog.text


def test_separate_matte_is_found_by_name(folder):
    Image.new("RGB", (40, 40), "red").save(folder / "foregrounds/red.jpg")
    images.save_image(disc(40, 40, 20, 20, 9)[None], folder / "foregrounds/red_alpha.png")
    found = [a for split in both_splits(folder) for a in split.foregrounds if "red" in a.name]
    assert [(a.path.name, a.matte.name) for a in found] == [("red.jpg", "red_alpha.png")]


@pytest.mark.parametrize("premultiplied", [False, True])
def test_resized_cutout_has_no_fringe(tmp_path, premultiplied):
    alpha = disc(90, 90, 45, 45, 40).numpy()[..., None]
    colour = alpha * (200, 0, 0) if premultiplied else np.where(alpha > 0, (200, 0, 0), (0, 255, 0))
    Image.fromarray(np.uint8(np.rint(np.dstack([colour, 255 * alpha])))).save(tmp_path / "c.png")
    small = np.array(
        assets.cutout(assets.Asset("c", tmp_path / "c.png", "", "", None, premultiplied), 23).convert("RGBA")
    )
    assert small[..., 1].max() == 0
    assert np.abs(small[(small[..., 3] > 60) & (small[..., 3] < 255), 0] - 200.0).max() < 10


def test_users_folder_makes_a_dataset(folder, tmp_path):
    run("generate", "mini", "--assets", folder, "--size", 48, "--scenes", 1, "--out", tmp_path / "out")
    assert Dataset(tmp_path / "out")[0].meta.assets[-1].startswith("bg/é")


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A one-picture pack, and a folder laid out like a Debian mirror that holds it."""
    content, data = b"picture", io.BytesIO()
    with tarfile.open(fileobj=data, mode="w:xz") as archive:
        for name in ("./usr/a.png", "../escaped.png"):
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    deb = tmp_path / "mirror/pool/main/w/walls/walls_1_all.deb"
    deb.parent.mkdir(parents=True)
    deb.write_bytes(b"!<arch>\n" + f"{'data.tar.xz':<48}{len(data.getvalue()):<10}`\n".encode() + data.getvalue())
    changes = {"package": "walls", "version": "1", "path": "usr/a.png", "sha256": hashlib.sha256(content).hexdigest()}
    photo = photo_pack.photos()[0].model_copy(update=changes)
    monkeypatch.setattr(photo_pack, "photos", lambda: (photo,))
    monkeypatch.setenv("BOKEHBENCH_CACHE", str(tmp_path / "cache"))
    return deb


def test_pack_is_fetched_from_a_mirror(mirror, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "mirror")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        run("assets", "fetch", "photos", "--from", f"http://127.0.0.1:{server.server_port}")
    assert [path.read_bytes() for path in tmp_path.rglob("*.png")] == [b"picture"]


def test_altered_pack_picture_is_refused(mirror, monkeypatch):
    photo = photo_pack.photos()[0].model_copy(update={"sha256": "0" * 64})
    monkeypatch.setattr(photo_pack, "photos", lambda: (photo,))
    assert "usr/a.png missing or altered" in refused("assets", "fetch", "photos", "--from", mirror.parent)


def test_missing_pack_names_the_command_that_fetches_it(tmp_path):
    assert "assets fetch photos" in refused("generate", "test-constant", "--out", tmp_path)
