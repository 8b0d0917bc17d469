import io
import struct
import sys
import zlib

import imagecodecs
import numpy as np
import OpenEXR
import pillow_heif
import pytest
import skimage.data
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from matplotlib import colormaps
from PIL import Image

from bokehbench import BokehError, images
from bokehbench.protocol.reading import Reading
from helpers import LEVEL, SHARED, needs_shared, texture

RGB = images.to_array(texture(24, 32, grain=6))
RAMP = np.linspace(0.2, 0.6, 24 * 32, dtype=np.float32).reshape(24, 32)
P3 = imagecodecs.cms_profile(
    "rgb", whitepoint=(0.3127, 0.329, 1), primaries=(0.68, 0.32, 1, 0.265, 0.69, 1, 0.15, 0.06, 1), gamma=2.2
)
ADOBE = imagecodecs.cms_profile("adobergb")


def pillow(samples, kind, mode=None, **options):
    picture = Image.fromarray(samples)
    return lambda path: (picture.convert(mode) if mode else picture).save(path, kind, **options)


def raw(content):
    return lambda path: path.write_bytes(content)


def numpy_file(save, *values, **named):
    buffer = io.BytesIO()
    save(buffer, *values, **named)
    return raw(buffer.getvalue())


def pfm(values, order):
    scale = -1 if order == "<" else 1
    return raw(
        f"Pf\n{values.shape[1]} {values.shape[0]}\n{scale}.0\n".encode() + values[::-1].astype(f"{order}f4").tobytes()
    )


@pytest.fixture
def made(tmp_path):
    """Write a file whose suffix says nothing true."""

    def make(write):
        write(tmp_path / "the file.JPG")
        return tmp_path / "the file.JPG"

    return make


PHOTOS = {
    "png": (pillow(RGB, "PNG"), RGB, 0),
    "grey": (pillow(RGB[..., 0], "PNG"), RGB[..., :1], 0),
    "palette": (pillow(RGB // 64 * 51, "PNG", "P"), RGB // 64 * 51, 0),
    "cmyk": (pillow(RGB, "JPEG", "CMYK", quality=100), RGB, 3),
    "grey16": (pillow(RGB[..., 0].astype(np.uint16) * 257, "PNG"), RGB[..., :1], 0),
    "rgb16": (raw(imagecodecs.png_encode(RGB.astype(np.uint16) * 256)), RGB * (256 / 257), 0),
    "webp": (pillow(RGB, "WEBP", lossless=True), RGB, 0),
    "tiff": (pillow(RGB, "TIFF", compression="tiff_lzw"), RGB, 0),
    "tiff16": (lambda path: tifffile.imwrite(path, RGB.astype(np.uint16) * 257), RGB, 0),
    "mpo": (
        pillow(RGB, "MPO", save_all=True, append_images=[Image.new("RGB", (32, 24))], quality=100, subsampling=0),
        RGB,
        4,
    ),
    "heic": (lambda path: pillow_heif.from_pillow(Image.fromarray(RGB)).save(path, quality=-1, chroma=444), RGB, 4),
}


@pytest.mark.parametrize("kind", PHOTOS)
def test_photo_is_read_by_content(made, kind):
    write, expected, levels = PHOTOS[kind]
    photo = images.read_photo(made(write))
    assert photo.shape == (3, 24, 32)
    assert np.abs(255 * photo.permute(1, 2, 0).numpy() - expected).max() <= levels + 1e-3


@pytest.mark.parametrize("kind", ["PNG", "WEBP", "TIFF"])
@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, 1), (8, 3)])
def test_exif_rotation_is_applied_once(made, kind, orientation, turns):
    exif = Image.Exif()
    exif[274] = orientation
    path = made(pillow(np.rot90(RGB, turns), kind, exif=exif, lossless=True))
    assert np.array_equal(images.to_array(images.read_photo(path)), RGB)


@needs_shared
def test_real_rotated_photos_come_out_alike():
    first, *others = map(images.read_photo, sorted((SHARED / "samples/exif").glob("*.jpg")))
    assert len(others) == 2
    assert all((other - first).abs().mean() < 0.02 for other in others)


@needs_shared
def test_png_suite_agrees_with_pillow_and_keeps_its_depth():
    paths = sorted((SHARED / "samples/png").glob("*.png"))
    assert paths
    for path in paths:
        ours, picture = images.from_array(images.decode(path).samples), Image.open(path)
        ours = torch.cat([ours[:1].expand(3, -1, -1), ours[1:]]) if len(ours) < 3 else ours
        grey16 = picture.mode.startswith("I")
        theirs = images.from_array(np.array(picture)[..., None] if grey16 else np.array(picture.convert("RGBA")))
        assert (ours[:3] - theirs[:3]).abs().max() <= LEVEL, path
        assert (len(ours) == 4) == picture.has_transparency_data, path


@pytest.mark.parametrize(("profile", "expected"), [(P3, (216, 92, 24)), (ADOBE, (227, 100, 42))])
def test_icc_profile_converts_colour_but_neither_alpha_nor_disparity(made, profile, expected):
    rgba = np.full((8, 8, 4), (200, 100, 50, 77), np.uint8)
    pixel = images.read_cutout(made(pillow(rgba, "PNG", icc_profile=profile)))[0, 0]
    assert pixel[:3].tolist() == pytest.approx(expected, abs=3)
    assert pixel[3] == 77
    assert (
        images.read_disparity(made(pillow(np.full((8, 8, 3), 20, np.uint8), "PNG", icc_profile=profile)))[0, 0]
        == 20 / 255
    )


@pytest.mark.parametrize(("mode", "key"), [("P", 0), ("RGB", (0, 0, 0)), ("L", 0), ("LA", None)])
def test_any_kind_of_transparency_equals_rgba(made, mode, key):
    rgba = np.zeros((8, 8, 4), np.uint8)
    rgba[2:6, 3:] = (153, 153, 153, 255)
    write = pillow(rgba, "PNG", mode) if key is None else pillow(rgba[..., :3], "PNG", mode, transparency=key)
    assert np.array_equal(images.read_cutout(made(write)), rgba)


DISPARITIES = {
    "png8": (pillow(np.uint8(np.rint(RAMP * 255)), "PNG"), LEVEL / 2),
    "png16": (pillow(np.uint16(np.rint(RAMP * 65535)), "PNG"), 1e-5),
    "jpeg": (pillow(np.uint8(np.rint(RAMP * 255)), "JPEG", "RGB", quality=95), 3 * LEVEL),
    "tiff": (lambda path: tifffile.imwrite(path, RAMP), 0),
    "npy": (numpy_file(np.save, RAMP[None].astype(np.float64)), 0),
    "npz": (numpy_file(np.savez_compressed, RAMP), 0),
    "pfm little": (pfm(RAMP, "<"), 0),
    "pfm big": (pfm(RAMP, ">"), 0),
    "exr": (lambda path: OpenEXR.File({}, {"Y": RAMP}).write(str(path)), 0),
}


@pytest.mark.parametrize("kind", DISPARITIES)
def test_disparity_is_never_stretched(made, kind):
    write, tolerance = DISPARITIES[kind]
    assert np.abs(images.read_disparity(made(write)).numpy() - RAMP).max() <= tolerance + 1e-7


def test_values_outside_0_to_1_need_an_option_and_report_the_mapping(made, caplog):
    path = made(numpy_file(np.save, np.array([[2.0, 4.0, 10.0]] * 5)))
    with pytest.raises(BokehError, match=r"the file.JPG.*2\.\.10.*--normalize.*--depth"):
        images.read_disparity(path)
    assert images.read_disparity(path, Reading(normalize=True))[0].tolist() == [0, 0.25, 1]
    assert images.read_disparity(path, Reading(depth=True))[0].tolist() == pytest.approx([1, 0.375, 0])
    assert "(value - 2) / 8" in caplog.text
    assert "(1/depth - 0.1) / 0.4" in caplog.text


def test_holes_are_counted_and_filled_from_the_far_side(made, caplog):
    path = made(numpy_file(np.save, np.array([[0.25, np.nan, np.inf, 0.75, 0.75]] * 5)))
    assert images.read_disparity(path)[0].tolist() == [0.25, 0.25, 0.25, 0.75, 0.75]
    assert "10 holes (40.0%)" in caplog.text
    measured = images.read_disparity(made(numpy_file(np.save, skimage.data.stereo_motorcycle()[2])), any_scale=True)
    assert measured.isfinite().all()
    assert "holes (7." in caplog.text


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (pillow(colormaps["inferno"](RAMP, bytes=True), "PNG"), "colour-mapped.*raw or grey"),
        (numpy_file(np.save, np.array([{}], object)), "pickles are never run"),
        (numpy_file(np.savez, a=RAMP, b=RAMP), "2 arrays"),
        (numpy_file(np.save, RAMP * np.nan), "no valid value"),
        (raw(images.png_bytes(RGB)[:300]), "cut short"),
        (raw(b""), "not a picture"),
    ],
)
def test_ambiguous_disparity_is_refused_by_name(made, write, message):
    with pytest.raises(BokehError, match=f"the file.JPG.*{message}"):
        images.read_disparity(made(write))


def test_disparity_of_another_size(caplog):
    ramp = torch.from_numpy(RAMP)
    assert images.fit_disparity(ramp, (48, 64), "d.png").mean() == pytest.approx(0.4)
    assert "resized" in caplog.text
    for size, message in (((32, 24), "transposed"), ((40, 40), "aspects differ")):
        with pytest.raises(BokehError, match=f"d.png.*{message}"):
            images.fit_disparity(ramp, size, "d.png")


def huge_png(side):
    header = b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 2, 0, 0, 0)
    small = images.png_bytes(RGB)
    return raw(small[:12] + header + struct.pack(">I", zlib.crc32(header)) + small[33:])


def huge_npy(file):
    np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (40000, 40000)})


@pytest.mark.parametrize(
    "write", [huge_png(10_100), huge_png(60_000), raw(b"Pf\n40000 40000\n-1\n"), numpy_file(huge_npy)]
)
def test_oversized_picture_is_refused_from_its_header(made, write):
    with pytest.raises(BokehError, match="limit of 100 megapixels"):
        images.decode(made(write))


def test_missing_extra_gives_its_install_command(made, monkeypatch):
    path = made(DISPARITIES["exr"][0])
    monkeypatch.setitem(sys.modules, "OpenEXR", None)
    with pytest.raises(BokehError, match=r"pip install '\.\[exr\]'"):
        images.decode(path)


@given(st.sampled_from([np.uint8, np.uint16]), array_shapes(min_dims=2, max_dims=2), st.integers(1, 4), st.data())
def test_any_png_keeps_its_samples(dtype, shape, channels, data):
    samples = data.draw(arrays(dtype, (*shape, channels)))
    assert np.array_equal(images.decode(images.Member("x", images.png_bytes(samples))).samples, samples)


@given(st.sampled_from([*PHOTOS, *sorted(DISPARITIES.keys() - PHOTOS.keys())]), st.floats(0, 0.9))
def test_a_file_cut_short_is_refused_or_read_whole(tmp_path_factory, kind, share):
    path = tmp_path_factory.mktemp("cut") / "file"
    (DISPARITIES | PHOTOS)[kind][0](path)
    whole, content = images.decode(path).samples, path.read_bytes()
    try:
        cut = images.decode(images.Member("cut", content[: int(share * len(content))])).samples
    except BokehError as error:
        assert str(error).startswith("cut: ")
    else:
        assert np.array_equal(cut, whole)
