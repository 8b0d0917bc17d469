import lpips
import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from bokehbench import BokehError, Lens, images, metrics
from bokehbench.metrics.lpips import perceptual_network
from bokehbench.metrics.ssim import direct_ssim_map
from bokehbench.optics.band import boundary_band, layer_edges
from helpers import SHARED, TWIN, needs_shared, texture

TRUTH = images.quantise(texture(70, 90))
PREDICTION = images.quantise(TRUTH + 0.3 * (texture(70, 90, 1) - 0.5) * torch.linspace(0, 1, 90))
BAND = (torch.arange(90) > 60).expand(70, 90)


def test_psnr_and_ssim_match_scikit_image_and_the_band_averages_the_error_map():
    a, b = (image.permute(1, 2, 0).double().numpy() for image in (TRUTH, PREDICTION))
    options = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False, "data_range": 1}
    ssim, ssim_map = structural_similarity(a, b, channel_axis=2, full=True, **options)
    expected = {
        "psnr": peak_signal_noise_ratio(a, b, data_range=1),
        "psnr_ob": peak_signal_noise_ratio(a[:, 61:], b[:, 61:], data_range=1),
        "ssim": ssim,
        "ssim_ob": ssim_map[5:-5, 61:-5].mean(),
        "lpips": None,
    }
    assert metrics.score(PREDICTION, TRUTH, BAND, lpips=False) == pytest.approx(expected, abs=TWIN)
    assert direct_ssim_map(PREDICTION, TRUTH).numpy() == pytest.approx(ssim_map[5:-5, 5:-5].mean(2), abs=TWIN)


@pytest.mark.parametrize("tiles", [1, 5])  # Only the larger picture takes Winograd's convolutions.
def test_lpips_matches_the_packages_own_call(tiles):
    network = perceptual_network(torch.device("cpu"))
    prediction, truth, band = (part.tile(tiles, tiles) for part in (PREDICTION, TRUTH, BAND))
    expected = float(network(prediction[None], truth[None], normalize=True))
    assert expected > 0.001
    assert metrics.score(prediction, truth, band)["lpips"] == pytest.approx(expected, rel=TWIN)


@needs_shared
def test_lpips_gives_its_authors_values(monkeypatch):
    monkeypatch.setenv("BOKEHBENCH_LPIPS_BACKBONE", str(SHARED / "weights/alexnet-features.safetensors"))
    first, second, truth = map(images.read_photo, sorted((SHARED / "samples/lpips").glob("*.png")))
    found = [metrics.score(patch, truth, truth[0] > 0)["lpips"] for patch in (first, second)]
    assert found == pytest.approx([0.7219, 0.1376], abs=TWIN)


def test_without_a_backbone_lpips_is_empty_and_one_line_says_why(monkeypatch, caplog):
    def no_network(**_):
        raise OSError("no route")

    monkeypatch.delenv("BOKEHBENCH_LPIPS_BACKBONE")
    monkeypatch.setattr(lpips, "LPIPS", no_network)
    assert [metrics.score(PREDICTION, TRUTH, BAND)["lpips"] for _ in range(2)] == [None, None]
    assert caplog.text.count("LPIPS is left empty") == 1


def test_prediction_is_rounded_psnr_is_capped_and_an_empty_band_has_no_score():
    found = metrics.score(TRUTH + 0.001, TRUTH, BAND & False, lpips=False)
    assert found == pytest.approx({"psnr": 100, "psnr_ob": None, "ssim": 1, "ssim_ob": None, "lpips": None})


@pytest.mark.parametrize("prediction", [255 * TRUTH, TRUTH * torch.nan, TRUTH[:, 1:]])
def test_wrong_prediction_gets_no_score(prediction):
    with pytest.raises(BokehError, match="prediction"):
        metrics.score(prediction, TRUTH, BAND)


@pytest.mark.parametrize(("lens", "radius"), [(Lens(20, 0.75), 10), (Lens(20, 0.5), 5), (Lens(0, 0.5), 2)])
def test_band_reaches_as_far_as_the_larger_blur_at_the_edge(lens, radius):
    front = torch.zeros(60, 60)
    front[20:35, 25:40] = 0.6
    edges = layer_edges(torch.stack([front, torch.ones(60, 60)]))
    assert edges[27].nonzero().flatten().tolist() == [24, 25, 39, 40]
    band = boundary_band(edges, torch.where(front > 0, 0.75, 0.25), lens)
    assert np.array_equal(band, ndimage.distance_transform_edt(~edges) <= radius)


def test_batch_gets_the_scores_of_its_pictures_and_needs_no_band():
    predictions, truths = torch.stack([PREDICTION, TRUTH.flip(1)]), torch.stack([TRUTH, TRUTH])
    found = metrics.score(predictions, (255 * truths).round().byte(), torch.stack([BAND, BAND & False]))
    for number, band in enumerate([BAND, None]):
        of_batch = {name: None if values[number].isnan() else float(values[number]) for name, values in found.items()}
        assert of_batch == metrics.score(predictions[number], TRUTH, band)
    assert found["psnr_ob"].isnan().tolist() == [False, True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((TRUTH.numpy(), TRUTH), "prediction is ndarray"),
        ((TRUTH.permute(1, 2, 0), TRUTH.permute(1, 2, 0)), r"give \[3, H, W\]"),
        ((TRUTH[None], TRUTH[None], BAND), r"give a band \[1, "),
    ],
)
def test_wrong_shapes_are_named(arguments, message):
    with pytest.raises(BokehError, match=message):
        metrics.score(*arguments)
