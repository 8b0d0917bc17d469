"""`render` on files as cameras and editors save them: what comes out keeps what went in."""

import io
import struct

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
import torch
from PIL import Image, PngImagePlugin
from PIL.ExifTags import IFD, Base

from bokehbench import Aperture, images
from bokehbench.images.original import read_original
from bokehbench.photos import depth
from bokehbench.photos.shots import usual_blur
from helpers import refused, run, save_tiny_dpt, texture

PHOTO = images.to_array(texture(24, 32, grain=3))
P3 = {"whitepoint": (0.3127, 0.329, 1), "primaries": (0.68, 0.32, 1, 0.265, 0.69, 1, 0.15, 0.06, 1)}
RIGHTS = "© Zoë".encode()
XMP = b"""<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<rdf:Description rdf:about="" xmlns:dc="http://purl.org/dc/elements/1.1/" xmlns:tiff="http://ns.adobe.com/tiff/1.0/"
 xmlns:xmp="http://ns.adobe.com/xap/1.0/" tiff:Orientation="6"><dc:rights>Mine</dc:rights>
<xmp:Thumbnails>stale</xmp:Thumbnails></rdf:Description></rdf:RDF></x:xmpmeta>"""


def command(photo, out, *flags, focus=0):
    """Return a command that puts the focus at 0, so that all of the photo is sharp."""
    np.save(photo.with_name("map.npy"), np.zeros(images.decode(photo).samples.shape[:2]))
    lens = "--blur", 6, "--focus", focus, "--map-is", "upright"
    return "render", photo, photo.with_name("map.npy"), "--method", "scatter", *lens, *flags, "--out", out


@pytest.mark.parametrize("suffix", [".tif", ".png"])
@pytest.mark.parametrize("channels", [1, 3])
def test_16_bits_are_kept(tmp_path, suffix, channels):
    deep = np.random.default_rng(0).integers(0, 2**16, (20, 30, channels), np.uint16)
    tifffile.imwrite(tmp_path / "in.tif", deep.squeeze())
    run(*command(tmp_path / "in.tif", tmp_path / f"out{suffix}"))
    assert np.array_equal(images.decode(tmp_path / f"out{suffix}").samples, deep)


def test_10_bits_of_a_heic_are_kept(tmp_path):
    ramp = np.broadcast_to(np.linspace(0, 65535, 768).astype(np.uint16)[:, None], (16, 768, 3))
    pillow_heif.from_bytes("RGB;16", (768, 16), ramp.tobytes()).save(tmp_path / "in.heic", quality=-1)
    run(*command(tmp_path / "in.heic", tmp_path / "out.png"))
    out = images.decode(tmp_path / "out.png").samples
    assert (len(np.unique(out)) > 500, np.abs(out - ramp.astype(int)).max() < 200) == (True, True)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp"])
def test_a_wide_gamut_is_not_clipped(tmp_path, suffix):
    profile = imagecodecs.cms_profile("rgb", gamma=2.2, **P3)
    reds = np.uint8([[255, 0, 0], [238, 36, 20]]).repeat(16, 0)[None].repeat(16, 0)
    Image.fromarray(reds).save(tmp_path / "in.png", icc_profile=profile)
    run(*command(tmp_path / "in.png", tmp_path / f"out{suffix}"))
    out = Image.open(tmp_path / f"out{suffix}")
    assert out.info["icc_profile"] == profile
    assert np.abs(np.asarray(out).astype(int) - reds)[:, [4, 28]].max() <= 3


def test_light_is_averaged_by_the_profiles_own_curve_and_a_gif_is_converted(tmp_path):
    linear = imagecodecs.cms_profile("rgb", gamma=1.0, **P3)
    board = np.uint8(np.indices((32, 32, 3))[:2].sum(0) % 2 * 100)
    Image.fromarray(board).save(tmp_path / "in.png", icc_profile=linear)
    run(*command(tmp_path / "in.png", tmp_path / "blurred.png", focus=1))
    assert np.asarray(Image.open(tmp_path / "blurred.png"))[12:20, 12:20].mean() == pytest.approx(50, abs=1)
    run(*command(tmp_path / "in.png", tmp_path / "sweep.gif", "--focus", 1, "--sweep", 2))
    assert np.asarray(Image.open(tmp_path / "sweep.gif").convert("L")).max() == pytest.approx(168, abs=1)


def camera_jpeg(path):
    """It is turned by its tag, and has a thumbnail in a second directory."""
    exif = Image.Exif()
    exif.update({Base.Orientation: 6, Base.Copyright: RIGHTS, Base.Model: "Box"})
    exif[IFD.Exif] = {Base.ISOSpeedRatings: 800, Base.MakerNote: b"stale", Base.ExifImageWidth: 32}
    exif[IFD.GPSInfo] = {1: "N"}
    block = bytearray(exif.tobytes()[6:])
    end_of_tags = 10 + 12 * int.from_bytes(block[8:10])
    block[end_of_tags : end_of_tags + 4] = len(block).to_bytes(4)
    block += struct.pack(">HHHIIHHIII", 2, 0x201, 4, 1, len(block) + 30, 0x202, 4, 1, 5, 0) + b"stale"
    Image.fromarray(PHOTO).save(path, exif=b"Exif\0\0" + bytes(block), xmp=XMP)
    assert Image.open(path).getexif().get_ifd(IFD.IFD1)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp"])
def test_exif_is_kept_twice_over_but_not_the_rotation_or_a_thumbnail(tmp_path, suffix):
    camera_jpeg(tmp_path / "in.jpg")
    run(*command(tmp_path / "in.jpg", tmp_path / f"once{suffix}"))
    run(*command(tmp_path / f"once{suffix}", tmp_path / f"out{suffix}"))
    content = (tmp_path / f"out{suffix}").read_bytes()
    out = Image.open(io.BytesIO(content))
    exif = out.getexif()
    assert (out.size, exif.get(Base.Orientation), exif[Base.Model]) == ((24, 32), None, "Box")
    assert (exif.get_ifd(IFD.Exif), exif.get_ifd(IFD.GPSInfo)) == ({Base.ISOSpeedRatings: 800}, {1: "N"})
    assert [text in content for text in (RIGHTS, b">Mine</dc:rights>", b"stale", b"Orientation")] == [1, 1, 0, 0]


def test_a_pngs_copyright_is_kept_and_damaged_metadata_does_not_stop_the_render(tmp_path):
    (text := PngImagePlugin.PngInfo()).add_text("Copyright", RIGHTS.decode())
    text.add_itxt("XML:com.adobe.xmp", "<open>")
    Image.fromarray(PHOTO).save(tmp_path / "in.png", pnginfo=text)
    assert "XMP is damaged" in run(*command(tmp_path / "in.png", tmp_path / "out.jpg"))
    assert RIGHTS in (tmp_path / "out.jpg").read_bytes()


def with_code_points(profile, curve):
    """Turn the profile's copyright tag into a `cicp` tag."""
    entry = profile.index(b"cprt")
    start = int.from_bytes(profile[entry + 4 : entry + 8])
    tag = b"cicp\0\0\0\0" + bytes([12, curve, 0, 1])
    return profile[:entry] + b"cicp" + profile[entry + 4 : start] + tag + profile[start + 12 :]


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        (with_code_points(imagecodecs.cms_profile("rgb", gamma=2.2, **P3), 18), "HLG curve"),
        (imagecodecs.cms_profile("rgb", gamma=6.0, **P3), "an HDR curve"),
    ],
    ids=["named", "unnamed"],
)
def test_an_hdr_curve_in_a_profile_is_refused(tmp_path, profile, message):
    Image.fromarray(PHOTO).save(tmp_path / "in.jpg", icc_profile=profile)
    tifffile.imwrite(tmp_path / "in.tif", np.uint16(PHOTO) * 257, iccprofile=profile)
    assert message in refused(*command(tmp_path / "in.jpg", tmp_path / "out.png"))
    for read in (images.read_photo, read_original):
        with pytest.raises(ValueError, match=message):
            read(tmp_path / "in.tif")


def test_the_usual_blur_suits_a_panorama_and_is_never_over_the_limit():
    assert [usual_blur(shape, Aperture()) for shape in ((1080, 1920), (4000, 22000))] == [48, 200]
    assert usual_blur((7000, 14000), Aperture(squeeze=0.5)) == 256


def test_a_size_that_the_format_cannot_hold_is_refused_before_the_depth_is_predicted(tmp_path):
    Image.new("L", (16384, 1)).save(tmp_path / "wide.png")
    said = refused("render", tmp_path / "wide.png", "--depth-model", tmp_path, "--out", tmp_path / "out.webp")
    assert "at most 16383 px" in said


def test_lenses_that_differ_very_little_get_a_file_each(tmp_path):
    Image.fromarray(PHOTO).save(tmp_path / "in.png")
    run(*command(tmp_path / "in.png", tmp_path / "out.png", "--focus", 0.50000001, focus=0.5))
    assert {path.name for path in tmp_path.glob("out*")} == {"out_blur6_focus0.5.png", "out_blur6_focus0.50000001.png"}


def test_a_models_map_is_checked_like_a_file(tmp_path, monkeypatch):
    Image.fromarray(PHOTO).save(tmp_path / "in.png")
    job = "render", tmp_path / "in.png", "--method", "identity", "--out", tmp_path / "out.png", "--depth-model"
    assert "named like a model of distances" in refused(*job, save_tiny_dpt(tmp_path / "dpt-metric"))
    model = (tmp_path / "dpt-metric").rename(tmp_path / "dpt")
    _, network = depth._load(str(model), None)
    output = network(torch.zeros(1, 3, 64, 64))

    def predicting(top, bottom):
        output.predicted_depth = torch.linspace(top, bottom, 64)[None, :, None].repeat(1, 1, 64)
        monkeypatch.setattr(type(network), "forward", lambda *_, **__: output)
        return *job, model

    assert "give --invert" in refused(*predicting(1, 0), "--depth")
    for _ in ("predicted", "cached"):
        assert "near and far are swapped" in run(*predicting(20, 2))
    assert "swapped" not in run(*predicting(20, 2), "--depth")
