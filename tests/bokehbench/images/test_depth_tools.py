"""Maps as depth tools write them: the right values, or a message; and no message for a good map."""

import struct

import imagecodecs
import numpy as np
import OpenEXR
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from bokehbench import BokehError, images
from bokehbench.protocol.reading import Reading
from helpers import SHARED, needs_shared, texture

Y, X = np.indices((72, 96))
SUBJECT = np.hypot(X - 40, Y - 40) < 16
METRES = np.where(SUBJECT, 1.5 + np.hypot(X - 40.3, Y - 40.1) / 100, 8 - Y / 18).astype(np.float32)
PHOTO = images.to_array(texture(72, 96))


def stretched(values):
    return (values - values.min()) / np.ptp(values)


@pytest.fixture
def saved(tmp_path):
    def save(values, **options):
        if isinstance(values, dict):
            planes = {name: np.array(plane, np.float32) for name, plane in values.items()}
            OpenEXR.File(options, planes).write(str(tmp_path / "map"))
        elif values.dtype.kind == "f":
            (tmp_path / "map").write_bytes(images.npy_bytes(values))
        else:
            Image.fromarray(values).save(tmp_path / "map", options.pop("format", "PNG"), **options)
        return tmp_path / "map"

    return save


def read(path, **options):
    return images.read_disparity(path, Reading(**options)).numpy()


@pytest.mark.parametrize("relative", [stretched(METRES), np.uint16(stretched(METRES) * 65535)])
def test_relative_depth_is_inverted_plainly_and_other_readings_are_refused_or_doubted(saved, caplog, relative):
    assert read(saved(relative), invert=True) == pytest.approx(1 - stretched(METRES), abs=1e-4)
    assert not caplog.text
    with pytest.raises(BokehError, match="--depth would collapse; give --invert"):
        read(saved(relative), depth=True)
    read(saved(relative))
    assert "near and far are swapped, pass --invert" in caplog.text


@pytest.mark.parametrize("unit", [1000, 256])
def test_16_bit_metric_depth_needs_a_flag(saved, caplog, unit):
    path = saved(np.uint16(METRES * unit))
    assert read(path, depth=True) == pytest.approx(stretched(1 / METRES), abs=0.005)
    assert len(caplog.records) == 1
    for any_scale in (False, True):
        with pytest.raises(BokehError, match=r"--depth if it is in millimetres.*--as-disparity"):
            images.read_disparity(path, any_scale=any_scale)
    assert read(path, as_disparity=True) == pytest.approx(np.uint16(METRES * unit) / 65535)


def test_disparity_given_as_depth_is_doubted(saved, caplog):
    read(saved(100 / METRES), depth=True)
    assert "drop --depth" in caplog.text


def test_moge_sky_is_infinitely_far_and_no_hole(saved, caplog):
    depth, notes = np.where(Y < 9, np.inf, METRES), PngImagePlugin.PngInfo()
    assert read(saved({"Y": depth}), depth=True) == pytest.approx(METRES.min() / depth, abs=1e-6)
    notes.add_text("near", "1.5")
    notes.add_text("far", "8")
    coded = np.where(Y < 9, 65535, 1 + np.rint(np.log(METRES / 1.5) / np.log(8 / 1.5) * 65533)).astype(np.uint16)
    assert read(saved(coded, pnginfo=notes)) == pytest.approx(METRES.min() / depth, abs=1e-4)
    assert "hole" not in caplog.text


def test_depth_pro_array_is_found_by_its_name(tmp_path):
    np.savez(tmp_path / "map.npz", depth=METRES, focallength_px=np.ones(1))
    assert read(tmp_path / "map.npz", depth=True) == pytest.approx(stretched(1 / METRES), abs=1e-6)
    for normalize in (False, True):
        with pytest.raises(BokehError, match=r"named 'depth'; give --depth.*--invert.*--as-disparity"):
            read(tmp_path / "map.npz", normalize=normalize)
    assert read(tmp_path / "map.npz", normalize=True, as_disparity=True) == pytest.approx(stretched(METRES), abs=1e-6)


def test_stereo_zeros_are_filled_or_mentioned(saved, caplog):
    speckled = np.where(np.random.default_rng(0).random(Y.shape) < 0.2, 0, 25600 / METRES).astype(np.uint16)
    assert np.median(np.abs(read(saved(speckled), normalize=True) - stretched(1 / METRES))[speckled == 0]) < 0.01
    assert "holes" in caplog.text
    assert read(saved(speckled), as_disparity=True).min() > 0.04
    read(saved(np.where(X < 9, 0, 100 / METRES)), normalize=True)
    assert "if that means unknown, save them as NaN" in caplog.text


@pytest.mark.parametrize(
    "good", [stretched(1 / METRES), np.where(Y < 20, 0, 1 / METRES), SUBJECT * 1.0, np.uint16(65535 / METRES), Y * 0.0]
)
def test_good_map_gets_no_message(saved, caplog, good):
    read(saved(good))
    assert not caplog.text


@needs_shared
@pytest.mark.parametrize(
    "names",
    [
        ("bokehme/21.jpg", "bokehme/21.png"),
        *((f"mpib/{n}_all-in-focus.jpg", f"mpib/{n}_disparity.jpg") for n in ("new_11", "street_8")),
    ],
)
def test_real_maps_get_no_message(caplog, names):
    images.read_disparity(SHARED / "samples" / names[1])
    assert not caplog.text


@pytest.mark.parametrize(
    ("size", "photo", "fits"),
    [((518, 924), (540, 960), True), ((384, 672), (1080, 1920), True), ((384, 512), (1000, 1500), False)],
)
def test_map_at_a_networks_size_is_resized(size, photo, fits):
    if fits:
        assert images.fit_disparity(texture(*size)[0], photo, "map").shape == photo
    else:
        with pytest.raises(BokehError, match="aspects differ"):
            images.fit_disparity(texture(*size)[0], photo, "map")


@pytest.mark.parametrize(("turned", "turns"), [(3, 2), (6, 1)])
def test_untagged_map_beside_a_turned_photo_needs_a_flag(saved, turned, turns):
    upright = np.uint8(200 * SUBJECT)[:, :72]
    path = saved(np.rot90(upright, turns))
    with pytest.raises(BokehError, match=r"EXIF.*--map-is upright.*--map-is stored"):
        images.read_disparity(path, turned=turned)
    for way, expected in (("stored", upright), ("upright", np.rot90(upright, turns))):
        assert np.allclose(images.read_disparity(path, Reading(map_is=way), turned=turned), expected / 255)
    (tags := Image.Exif())[274] = turned
    assert np.allclose(images.read_disparity(saved(np.rot90(upright, turns), exif=tags), turned=turned), upright / 255)


GREY = 0.1 + X / 120
LAYERS = {f"View.{layer}.{name}": GREY for layer, names in (("Combined", "RGB"), ("Normal", "XYZ")) for name in names}


@pytest.mark.parametrize(
    "channels",
    [
        {"R": GREY, "G": GREY, "B": GREY, "Z": METRES},
        {"R": GREY, "G": GREY / 2, "B": GREY / 3, "A": GREY, "depth.Z": METRES},
        LAYERS | {"View.Depth.Z": METRES},
        LAYERS | {"Depth.V": METRES},
        dict.fromkeys("RGB", METRES),
    ],
)
def test_exr_depth_channel_is_found_beside_colour(saved, channels):
    assert read(saved(channels), depth=True) == pytest.approx(stretched(1 / METRES), abs=1e-6)


def test_exr_colour_is_its_main_layer_without_its_premultiplied_alpha(saved):
    layers = LAYERS | {f"View.Diffuse.{name}": 0 * GREY for name in "RGB"}
    assert images.read_photo(saved(layers))[0].numpy() == pytest.approx(GREY ** (1 / 2.2), abs=1e-6)
    path = saved(dict.fromkeys("RGB", 0.218 * GREY) | {"A": GREY})
    for flag in (False, True):
        assert (images.read_cutout(path, premultiplied=flag)[..., :3] == 128).all()


def test_exr_display_window_is_the_picture(saved):
    def box(*corners):
        return np.array(corners[:2], np.int32), np.array(corners[2:], np.int32)

    path = saved(dict.fromkeys("RGB", GREY), dataWindow=box(0, 0, 95, 71), displayWindow=box(8, 6, 99, 65))
    expected = np.pad(GREY[6:66, 8:], ((0, 0), (0, 4))) ** (1 / 2.2)
    assert images.read_photo(path)[0].numpy() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("chromaticities", "stored", "linear"),
    [
        ((1.0, 0.0, 0.0, 1.0, 0.0, 0.0, 1 / 3, 1 / 3), (0.19009, 0.2, 0.21781), (0.2, 0.2, 0.2)),
        ((0.713, 0.293, 0.165, 0.83, 0.128, 0.044, 0.32168, 0.33767), (0.3, 0.2, 0.2), (0.3705, 0.187, 0.1976)),
    ],
)
def test_exr_primaries_are_converted(saved, chromaticities, stored, linear):
    """The primaries are those of CIE XYZ and of ACEScg."""
    path = saved({name: 0 * GREY + value for name, value in zip("RGB", stored)}, chromaticities=chromaticities)
    assert (images.read_photo(path)[:, 0, 0] ** 2.2).tolist() == pytest.approx(linear, abs=1e-3)


@pytest.mark.parametrize(
    ("channels", "message"),
    [(("Y", "RY", "BY"), "chroma"), (("left.Z", "right.Z"), "several depth layers"), (("u", "v"), "save one layer")],
)
def test_exr_that_is_not_supported_is_named(saved, channels, message):
    with pytest.raises(BokehError, match=message):
        read(saved(dict.fromkeys(channels, GREY)))


def test_profile_is_judged_by_its_content_not_its_name(saved):
    linear = imagecodecs.cms_profile(
        "rgb", whitepoint=(0.3127, 0.329, 1), primaries=(0.64, 0.33, 1, 0.3, 0.6, 1, 0.15, 0.06, 1), gamma=1.0
    )
    misnamed = linear.replace("RGB built-in".encode("utf-16-be"), "sRGB, linear".encode("utf-16-be"))
    assert misnamed != linear
    assert 255 * images.read_photo(
        saved(np.full((8, 8, 3), 55, np.uint8), icc_profile=misnamed)
    ).mean() == pytest.approx(128, abs=1)
    assert np.array_equal(images.read_pixels(saved(PHOTO, icc_profile=imagecodecs.cms_profile("srgb"))).samples, PHOTO)


@pytest.mark.parametrize(("mode", "profile"), [("CMYK", "adobergb"), ("RGB", "gray")])
def test_profile_that_does_not_fit_is_dropped_with_a_note(tmp_path, caplog, mode, profile):
    options = {"gamma": 1.0} if profile == "gray" else {}
    Image.fromarray(PHOTO).convert(mode).save(
        tmp_path / "p.tif", icc_profile=imagecodecs.cms_profile(profile, **options)
    )
    assert np.array_equal(images.read_pixels(tmp_path / "p.tif").samples, PHOTO)
    assert "so it is dropped" in caplog.text


def chunk(name, content):
    (chunks := PngImagePlugin.PngInfo()).add(name, content)
    return {"pnginfo": chunks}


def adobe_rgb():
    (tags := Image.Exif()).get_ifd(0x8769).update({0xA001: 0xFFFF, 0xA005: {1: "R03"}})
    return {"exif": tags, "format": "JPEG", "quality": 100}


P3_CORNERS = struct.pack(">8I", 31270, 32900, 68000, 32000, 26500, 69000, 15000, 6000)


@pytest.mark.parametrize(
    ("declared", "expected"),
    [
        (chunk(b"gAMA", struct.pack(">I", 100_000)), (229, 168, 122)),
        (chunk(b"gAMA", struct.pack(">I", 45_455)), (200, 100, 50)),
        (chunk(b"cHRM", P3_CORNERS), (215, 93, 31)),
        (chunk(b"cICP", bytes([12, 13, 0, 1])), (215, 93, 31)),
        (chunk(b"cICP", bytes([1, 13, 0, 1])), (200, 100, 50)),
        (adobe_rgb(), (227, 100, 42)),
    ],
)
def test_colours_that_are_declared_without_a_profile_are_converted(saved, declared, expected):
    path = saved(np.full((8, 8, 3), (200, 100, 50), np.uint8), **declared)
    assert (255 * images.read_photo(path)[:, 0, 0]).tolist() == pytest.approx(expected, abs=2)


def test_file_that_is_not_the_photo_is_refused_by_its_kind(saved, tmp_path):
    with pytest.raises(BokehError, match="HDR, with the PQ curve"):
        images.read_photo(saved(PHOTO, **chunk(b"cICP", bytes([9, 16, 0, 1]))))
    for kind in ("GIF", "PNG", "WEBP"):
        with pytest.raises(BokehError, match="is an animation"):
            images.read_photo(saved(PHOTO, format=kind, save_all=True, append_images=[Image.fromarray(~PHOTO)]))
    tifffile.imwrite(tmp_path / "a.dng", PHOTO, subfiletype=1)
    (tmp_path / "b.jpg").write_text("version https://git-lfs.github.com/spec/v1\n")
    for name, kind in (("a.dng", "is a raw file"), ("b.jpg", "git-lfs pointer")):
        with pytest.raises(BokehError, match=kind):
            images.read_photo(tmp_path / name)


def test_transparent_photo_is_laid_on_white(saved):
    assert images.read_photo(saved(np.dstack([PHOTO, 0 * PHOTO[..., 0]]))).min() == 1
