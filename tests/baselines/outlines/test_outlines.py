"""Snapping a map's edges to the outlines of its photo."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from bokehbench import Lens, get_method, images
from bokehbench.base.devices import CPU
from bokehbench.baselines.outlines import choices, network, snapping
from bokehbench.baselines.outlines.task import true_edges_of
from bokehbench.generator import Layer, Scene, trace
from bokehbench.methods.catalogue import shipped_weights
from bokehbench.networks import layers
from bokehbench.optics.corruption import Corruption
from helpers import TWIN, disc, psnr, texture

SIDE = 128


def subject(side=SIDE):
    """Return a scene, its photo and its hard map."""
    matte = disc(side, side, side / 2, side / 2, side / 4)
    front = 0.5 * texture(side, side, 1, grain=3) + torch.tensor([0.5, 0.3, 0.0])[:, None, None]
    scene = Scene([Layer(torch.cat([front, matte[None]]), 0.8), Layer(0.5 * texture(side, side, grain=3), 0.1)])
    return scene, images.quantise(trace(scene, Lens(0, 0))), 0.1 + 0.7 * matte.round()


def corrupted(disparity, fault):
    return Corruption.parse(fault).apply(disparity, np.random.default_rng(0))


@pytest.fixture(scope="module")
def snap():
    method = snapping.Snapping(shipped_weights("outlines"))
    return torch.no_grad()(lambda image, disparity: method(image, disparity, CPU))


@pytest.mark.parametrize("fault", ["erode:1", "erode:3", "dilate:2", "blur:2"])
def test_most_of_an_edges_error_goes_and_no_disparity_is_invented(snap, fault):
    _, photo, true = subject()
    given = corrupted(true, fault)
    snapped = snap(photo, given)
    assert (snapped - true).abs().sum() < (given - true).abs().sum() / 3
    assert 0.1 - 1e-5 < snapped.min() < snapped.max() < 0.8 + 1e-5


def test_an_exact_map_and_one_with_no_edge_come_back_as_they_are(snap):
    _, photo, true = subject()
    for given in (true, torch.linspace(0.1, 0.3, SIDE).expand(SIDE, SIDE)):
        assert snap(photo, given) is given


def test_a_large_map_whose_edges_are_far_off_is_first_snapped_small(snap, monkeypatch):
    _, photo, true = subject(256)
    given = corrupted(corrupted(true, "dilate:8"), "blur:4")
    at_once = snap(photo, given)
    monkeypatch.setattr(snapping, "_MOST_PX", 100)
    assert (snap(photo, given) - true).abs().sum() < (at_once - true).abs().sum() / 2


@pytest.mark.parametrize("focus", [0.1, 0.8])
def test_parallax_forgives_an_eroded_map(focus):
    (scene, photo, true), lens = subject(), Lens(16, focus)
    plain, snapped = (
        get_method("parallax", network=on)(photo, corrupted(true, "erode:2"), lens) for on in (False, True)
    )
    assert psnr(snapped, trace(scene, lens)) > psnr(plain, trace(scene, lens)) + 3


@pytest.mark.parametrize("stride", [1, 4, 30])
def test_mean_of_like_pixels_equals_its_formula(stride):
    image, values = texture(20, 33).numpy(), texture(20, 33, 1)[0].numpy()
    padded = np.pad(np.concatenate([image, values[None]]), ((0, 0), (stride,) * 2, (stride,) * 2), constant_values=1e6)
    near = np.stack([padded[:, y * stride :, x * stride :][:, :20, :33] for y, x in np.ndindex(3, 3)])
    weights = (0.01 + np.square(near[:, :3] - image, dtype=float).sum(1)) ** -2
    expected = (weights * near[:, 3]).sum(0) / weights.sum(0)
    assert choices._mean_of_like_pixels(image, values, stride) == pytest.approx(expected, abs=TWIN)


@torch.no_grad()
def test_strips_have_no_seams(monkeypatch):
    torch.manual_seed(0)
    net = network.build("compact")
    inputs = network.network_input(texture(640, 16).numpy(), texture(640, 16, 1, grain=9)[0].numpy())[None]
    net.head.weight.normal_(0, 0.3)
    monkeypatch.setattr(layers, "_STRIP_PIXELS", 0)
    assert torch.allclose(layers.in_strips(net, inputs, network.REACH_PX), net(inputs), atol=TWIN)


def test_an_estimate_is_taught_the_true_edge_but_keeps_its_own_levels():
    true = subject()[2].numpy()
    own_levels = 0.5 * true + 0.2
    wanted, known = true_edges_of(ndimage.gaussian_filter(own_levels, 1.5), true)
    assert np.abs(wanted - own_levels)[known > 0].max() < 0.02
    assert known[ndimage.morphological_gradient(true, 3) > 0].all()
