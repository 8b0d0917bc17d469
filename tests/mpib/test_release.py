import runpy
import shutil
import sys
from unittest.mock import patch

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from bokehbench import BokehError, Lens, get_method, images
from bokehbench.formats.results import find_runs
from bokehbench.methods.catalogue import shipped_weights
from bokehbench.methods.variant import Variant
from bokehbench.mpib.release import networks
from bokehbench.mpib.release.method import inpainting_mask
from bokehbench.networks.weights import read_header
from fake_gpu import FakeGpu
from helpers import SHARED, TWIN, disc, needs_shared, psnr, refused, run, texture

RELEASE = SHARED / "mpib-release"
IMAGE, DISPARITY = texture(37, 45), 0.1 + 0.8 * disc(37, 45, 20, 18, 11)


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """Make a clone with checkpoints of the release's names and shapes, and values made by rule."""
    folder = tmp_path_factory.mktemp("MPIB")
    with patch.object(sys, "argv", ["stand_ins.py", str(folder / "checkpoints")]):
        runpy.run_path(str(RELEASE / "stand_ins.py"), run_name="__main__")
    return folder


@pytest.fixture(scope="module")
def released(clone):
    return get_method("mpib", weights=clone)


@needs_shared
@pytest.mark.parametrize("case", ["small-blur", "large-blur"])
def test_it_gives_what_the_authors_code_gave(released, case):
    theirs = np.load(RELEASE / f"{case}.npz")
    image = images.read_photo(RELEASE / f"{case}-photo.png")
    disparity = images.read_disparity(RELEASE / f"{case}-disparity.png")
    picture = released(image, disparity, Lens(theirs["blur"], theirs["focus"], theirs["gamma"]))
    assert psnr(picture, torch.from_numpy(theirs["bokeh"]).float()) > 55


@needs_shared
def test_mask_is_the_published_one():
    disparity = images.read_photo(SHARED / "samples/mpib/new_11_disparity.jpg")[0]
    published = images.read_photo(SHARED / "samples/mpib/new_11_mask.jpg")[0] > 0.5
    ours = inpainting_mask(disparity, 60)
    assert (images.resize(ours[None].float(), published.shape)[0].gt(0.5) == published).float().mean() > 0.999


@needs_shared
def test_blur_0_an_odd_size_and_a_gpu(released):
    assert torch.equal(released(IMAGE, DISPARITY, Lens(0, 0.5)), IMAGE)
    picture = released(IMAGE, DISPARITY, Lens(60, 0.9))
    with FakeGpu("cuda"):
        assert psnr(released(IMAGE.to("cuda"), DISPARITY.to("cuda"), Lens(60, 0.9)).cpu(), picture) > 60
    released.method.core.mpi_net.cpu()


@needs_shared
def test_a_missing_cut_or_doubled_checkpoint_and_another_design_are_refused_by_name(clone, tmp_path):
    files = {name: clone / "checkpoints" / f"{name}.pth" for name in ("mpinet", "aupnet", "inpnet")}
    (tmp_path / "aupnet.pth").write_bytes(files["aupnet"].read_bytes()[:9000])
    for weights, options, message in (
        ([files["aupnet"]], {}, "lacks the authors' mpinet, inpnet"),
        ([tmp_path], {}, r"aupnet\.pth: is damaged"),
        ([files["aupnet"], shutil.copy(files["aupnet"], tmp_path / "b.pth")], {}, "given twice"),
        ([files["mpinet"], files["aupnet"]], {"inpainter": "classical", "planes": 16}, "has 32 planes"),
    ):
        with pytest.raises(BokehError, match=message):
            get_method("mpib", weights=weights, **options)
    with pytest.raises(BokehError, match="fit no method named here"):
        get_method("mpib-3bg", weights=files["aupnet"])


def test_only_the_whole_release_loses_the_dagger():
    whole = "mpib,aupnet=00000000,inpnet=11111111,mpinet=22222222"
    variant = Variant.parse(whole)
    assert (variant.name, variant.title, variant.is_stand_in) == (whole, "MPIB (authors' weights)", False)
    assert "retrained" not in variant.card.description
    assert Variant.parse(f"{whole},highlights=true").is_stand_in
    assert Variant.parse("mpib").is_stand_in


@torch.no_grad()
def test_upsampling_in_strips_agrees_with_the_whole_picture(monkeypatch):
    monkeypatch.setattr(networks, "_STRIP_PIXELS", 100)
    network = networks.AupNet().eval()
    features = network.encode(torch.cat([texture(70, 30), texture(70, 30, 1)[:1]])[None])
    alpha = disc(35, 15, 7, 20, 9)[None, None]
    assert (network.in_strips(*features, alpha) - network(*features, alpha)).abs().max() < TWIN


def test_users_inpainter_sees_nothing_of_the_hole_and_fills_the_background():
    seen = []

    def red(image, hole):
        seen.append(float((image * hole).max()))
        return torch.tensor([1.0, 0, 0])[:, None, None].expand_as(image)

    usual, own = (get_method("mpib", analytic=True, **more) for more in ({}, {"inpainter": red}))
    change = own(IMAGE, DISPARITY, Lens(8, 0.1)) - usual(IMAGE, DISPARITY, Lens(8, 0.1))
    assert seen == [0]
    assert change[0].mean() > 0.002 > change[1].mean()
    assert own.name == f"mpib,inpainter={__name__}:red,analytic=true"
    with pytest.raises(BokehError, match="the inpainter returned shape"):
        get_method("mpib", inpainter=lambda image, hole: hole)(IMAGE, DISPARITY, Lens(8, 0.1))


def test_inpainter_in_a_file_is_scored_under_a_name_without_its_folder(data, tmp_path):
    job = "score", data, "--scenes", 1, "--no-lpips", "--out", tmp_path / "r", "--method"
    (tmp_path / "fill.py").write_text("def grey(image, hole):\n    return image + 0.5 * hole\n")
    run(*job, f"mpib,analytic=true,planes=2,inpainter={tmp_path / 'fill.py'}:grey")
    (found,) = find_runs(tmp_path / "r")
    assert found.record.method == "mpib,planes=2,inpainter=fill:grey,analytic=true"
    assert "file.py:function" in refused(*job, "mpib,inpainter=lama")


def test_paper_preset_of_version_1_is_the_wide_one(tmp_path):
    with safe_open(shipped_weights("aup-net"), "pt") as file:
        header = file.metadata()["header"].replace('"preset":"compact"', '"preset":"paper"')
    for version, preset in (("1", "wide"), ("2", "paper")):
        save_file(load_file(shipped_weights("aup-net")), tmp_path / "w", {"format_version": version, "header": header})
        assert read_header(tmp_path / "w").preset == preset
