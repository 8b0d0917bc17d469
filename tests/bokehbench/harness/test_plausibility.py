"""Predictions with a usual mistake are scored as they are, and the mistake is stored with them."""

import numpy as np
import pytest
from PIL import Image

from bokehbench import Dataset, evaluate, get_method, images, metrics
from bokehbench.formats.results import find_runs
from helpers import board, refused, run, two_layers


def predict(data, folder, make=lambda sample, lens: sample.bokeh(lens), name="{}.png", **options):
    folder.mkdir(exist_ok=True)
    for sample in (Dataset(data)[scene] for scene in (0, 1)):
        for lens in range(16):
            Image.fromarray(images.to_array(make(sample, lens))).save(
                folder / name.format(f"{sample.key}_{lens:02d}"), **options
            )
    return "score", data, "--predictions", folder, "--scenes", 2, "--no-lpips", "--out", folder.with_name("rows")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda sample, lens: sample.bokeh(lens).flip(0), "BGR"),
        (lambda sample, lens: sample.bokeh(lens) ** 2.2, "in linear light"),
        (lambda sample, lens: sample.bokeh(lens) ** (1 / 2.2), "once too often"),
        (lambda sample, lens: sample.bokeh(lens).flip(1), "upside down"),
        (lambda sample, lens: sample.bokeh(lens).mT, "rows and columns"),
        (lambda sample, lens: sample.bokeh(lens) / 2 + 0.5, "mapped from -1..1"),
        (lambda sample, lens: sample.bokeh((lens - 1) % 16), "shifted by 1"),
        (lambda sample, lens: sample.bokeh(lens % 4 + 4 * (lens // 12)), "too little blur"),
        (lambda sample, lens: (sample.bokeh(lens) + sample.image) / 2, "too little blur"),
        (lambda sample, lens: sample.bokeh(lens % 4 + 12), "too much blur"),
        (lambda sample, lens: sample.bokeh(lens ^ 3), "taken as nearer"),
        (lambda sample, lens: sample.image.roll(5, 2), "worse than the input itself"),
    ],
)
def test_mistake_is_stored_and_unranked_if_proven_and_marked_if_not(data, tmp_path, make, cause):
    assert cause in run(*predict(data, tmp_path / "p", make))
    row = board(tmp_path / "rows").loc["p"]
    is_a_guess = any(word in cause for word in ("blur", "shifted", "nearer", "worse"))
    assert (row.status, row.marks, cause in row.notes) == ("ranked" if is_a_guess else "unranked", "?", True)
    sample = Dataset(data)[0]
    expected = metrics.score(make(sample, 5), sample.bokeh(5), sample.band(5), lpips=False)["psnr"]
    assert next(find_runs(tmp_path / "rows")).table().psnr[5] == pytest.approx(expected, abs=1e-5)


def test_a_method_with_a_mistake_is_told_too(data, caplog):
    scatter = get_method("scatter")
    evaluate(
        data, lambda image, disparity, lens: scatter.prepare(image, disparity)(lens).flip(0), scenes=1, lpips=False
    )
    assert "BGR" in caplog.text


def test_weak_and_good_methods_get_no_warning(data, caplog):
    rvr = get_method("rvr")
    evaluate(data, [rvr.__call__, two_layers, lambda image, disparity, lens: image], lpips=False)
    assert not caplog.text


@pytest.mark.parametrize("name", ["{}_out.png", "bokeh-{}.png", "v2_{}_x4.png"])
def test_prefix_or_suffix_around_the_id_is_matched(data, tmp_path, name):
    job = predict(data, tmp_path / "p", name=name)
    assert "identical to the truth" in run(*job)
    assert (next(find_runs(tmp_path / "rows")).table().psnr == 100).all()
    predict(data, tmp_path / "p", name="{}_depth.png")
    assert "_depth.png" in refused(*job)


@pytest.mark.parametrize(
    ("suffix", "options", "lossy"),
    [
        ("webp", {}, True),
        ("webp", {"lossless": True}, False),
        ("tif", {"compression": "jpeg"}, True),
        ("tif", {"compression": "tiff_lzw"}, False),
        ("gif", {}, True),
        ("avif", {}, True),
    ],
)
def test_any_lossy_format_is_flagged(data, tmp_path, suffix, options, lossy):
    run(*predict(data, tmp_path / "p", name="{}." + suffix, **options))
    assert board(tmp_path / "rows").lossy.tolist() == [lossy]


def test_linked_folders_of_predictions_and_results_are_followed(data, tmp_path):
    job = predict(data, tmp_path / "p")
    for folder in (tmp_path / "p", tmp_path / "rows"):
        folder.rename(tmp_path / f"real {folder.name}")
        folder.mkdir()
        (folder / "link").symlink_to(tmp_path / f"real {folder.name}")
        run(*job)
    assert np.all([len(found.table()) == 32 for found in find_runs(tmp_path / "rows")])
    assert len(list(find_runs(tmp_path / "rows"))) == 2
