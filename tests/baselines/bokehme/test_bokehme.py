import pickle
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import torch

from bokehbench import BokehError, Lens, get_method, images
from bokehbench.baselines.bokehme import network
from bokehbench.baselines.bokehme.classical import classical_maps, dilate
from bokehbench.formats.results import find_runs
from bokehbench.networks.foreign import load_authors
from bokehbench.networks.layers import resize_by_corners
from fake_gpu import FakeGpu
from helpers import SHARED, needs_shared, psnr, run, texture, weights_by_rule


@pytest.fixture
def authors(tmp_path):
    """Write files laid out like the authors', with weights made by rule, under names that say nothing."""
    for name, make in (("a.pth", network.arnet), ("b.pth", network.iunet)):
        torch.save({"model": weights_by_rule(make()), "epoch": 3}, tmp_path / name)
    return [tmp_path / "a.pth", tmp_path / "b.pth"]


def test_paper_preset_has_the_authors_sizes():
    net = network.build("paper")
    assert [sum(p.numel() for p in part.parameters()) for part in (net.arnet, net.iunet)] == [923_664, 240_076]


def test_with_both_files_it_gives_what_the_authors_code_gave_up_to_the_frame(authors):
    theirs = torch.from_numpy(np.load(Path(__file__).with_name("authors_output.npy"))).float()
    ours = get_method("bokehme", weights=authors)(texture(53, 70), texture(53, 70, grain=9)[0], Lens(40, 0.2))
    assert psnr(ours, theirs) > 70


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("steps", [1, 1000])
def test_dilated_map_is_the_largest_signed_radius_that_reaches_a_pixel(steps, exact):
    """With whole radii it is exact; otherwise a run's discs may be up to 1 px too wide."""
    signed = np.round((texture(20, 24, grain=2)[0].numpy() - 0.5) * 12 * steps) / steps
    y, x = np.indices(signed.shape).reshape(2, -1)
    distance = np.hypot(y[:, None] - y, x[:, None] - x)
    least, most = (
        np.where(distance <= np.abs(signed).ravel() + slack, np.trunc(signed).ravel(), -99).max(1)
        for slack in (0, steps > 1 and not exact)
    )
    found = dilate(signed, exact).ravel()
    assert ((least <= found) & (found <= most)).all()


@needs_shared
@torch.no_grad()
def test_real_iunet_reproduces_the_authors_intermediate_picture():
    folder = SHARED / "samples/bokehme"
    image, coarse, expected = (
        images.read_photo(folder / f"{name}.jpg")[None] for name in ("21", "bokeh_neural_s0", "bokeh_neural_s1")
    )
    disparity = images.read_disparity(folder / "21.png", any_scale=True)
    maps = classical_maps(image[0], disparity, Lens(60, 90 / 255, 4))[None]
    scale, small = 2 / float(maps[:, 3].abs().max()), resize_by_corners(maps, expected.shape[-2:])
    net = network.NeuralRenderer(None, load_authors(SHARED / "weights/bokehme-iunet.pth", network.iunet))
    found = net.refine(small[:, :3], scale * small[:, 3:4], network.in_range(scale * small[:, 4:5]), coarse, 4)
    assert psnr(found.clamp(0, 1), expected) > 40 > psnr(resize_by_corners(coarse, expected.shape[-2:]), expected) + 5


def test_authors_files_are_known_by_content_and_the_row_says_whose_they_are(data, authors, tmp_path):
    job = ("score", data, "--method", "bokehme", "--scenes", 1, "--no-lpips", "--out", tmp_path / "r")
    run(*job, "--weights", authors[1], "--weights", authors[0])
    (found,) = find_runs(tmp_path / "r")
    assert "the authors' weights" in found.record.card.description
    assert (set(found.record.weights), found.record.card.training_data) == ({"arnet", "iunet"}, "the authors'")


def test_one_file_of_the_authors_runs_beside_our_other_network(authors):
    image, disparity, lens = texture(40, 44), texture(40, 44, grain=9)[0], Lens(12, 0.2)
    pictures = [get_method("bokehme", weights=given).prepare(image, disparity)(lens) for given in ((), *authors)]
    assert not any(torch.equal(one, other) for one, other in combinations(pictures, 2))


@pytest.mark.parametrize("size", [(16, 16), (17, 53), (67, 16)])
def test_any_size_a_constant_map_and_blur_0(authors, size):
    image, method = texture(*size), get_method("bokehme", weights=authors)
    for disparity in (torch.full(size, 0.3), texture(*size, grain=3)[0]):
        render = method.prepare(image, disparity)
        assert torch.equal(render(Lens(0, 0.5)), image)
        for picture in (render(Lens(blur, 0)) for blur in (3, 200)):
            assert picture.shape == image.shape
            assert picture.isfinite().all()


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_a_gpu_gives_the_cpus_picture(authors, kind):
    image, disparity, lens = texture(120, 110), texture(120, 110, grain=9)[0], Lens(40, 0.2)
    with FakeGpu(kind):
        picture = get_method("bokehme", weights=authors).prepare(image.to(kind), disparity.to(kind))(lens).cpu()
    assert psnr(picture, get_method("bokehme", weights=authors).prepare(image, disparity)(lens)) > 70


class Planted:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_file_that_would_run_code_or_holds_another_network_is_refused(tmp_path):
    torch.save({"model": Planted(tmp_path / "ran")}, tmp_path / "code.pth")
    torch.save({"model": torch.nn.Linear(2, 2).state_dict()}, tmp_path / "other.pth")
    (tmp_path / "cut.pth").write_bytes(pickle.dumps([1, 2], 2)[:-2])
    for name, message in (("code", "more than tensors"), ("other", "none of the authors' files"), ("cut", "damaged")):
        with pytest.raises(BokehError, match=message):
            get_method("bokehme", weights=tmp_path / f"{name}.pth")
    assert not (tmp_path / "ran").exists()
