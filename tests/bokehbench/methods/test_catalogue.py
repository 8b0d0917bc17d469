import shutil

import pytest

from bokehbench import BokehError, Card, evaluate
from bokehbench.methods.catalogue import BUILTINS, Builtin, Network, shipped_weights
from helpers import run

FOLDER = """
import torch
from bokehbench.networks.task import Schedule, Task, random_example
from bokehbench.networks.weights import load_network

def build(preset):
    return torch.nn.Conv2d(3, 3, 3, padding=1)

class SmoothTask(Task):
    schedules = {"compact": Schedule("train", steps=2, batch=1, rate=1e-3, muon=False)}
    differences = "None."

    def build(self):
        return build(self.preset)

    def batch(self, draw, size, rng):
        image, _, _, truth = random_example(draw, rng)
        return image[None], truth[None]

    def loss(self, model, batch):
        error = (model(batch[0]) - batch[1]).square().mean()
        return error, error

class Smooth:
    def __init__(self, weights):
        self.net = load_network(weights["smooth"], "smooth", build)

    def prepare(self, image, disparity):
        return lambda lens: self.net(image[None])[0].clamp(0, 1)
"""


def test_a_learned_method_needs_only_its_folder_and_its_entry(data, tmp_path, monkeypatch):
    (tmp_path / "smooth/weights").mkdir(parents=True)
    (tmp_path / "smooth/__init__.py").touch()
    (tmp_path / "smooth/parts.py").write_text(FOLDER)
    monkeypatch.syspath_prepend(tmp_path)
    network = Network("smooth", "smooth.parts:SmoothTask")
    monkeypatch.setitem(BUILTINS, "smooth", Builtin("smooth.parts:Smooth", Card(name="smooth"), networks=(network,)))

    run("train", "smooth", "--assets", "builtin", "--validation-batches", 1, "--out", tmp_path / "run")
    trained = tmp_path / "run/smooth.safetensors"
    job = ("score", data, "--method", "smooth", "--weights", trained, "--scenes", 1, "--out", tmp_path / "r")
    assert "| smooth,smooth=" in run(*job)
    shutil.copy(trained, shipped_weights("smooth"))
    assert set(evaluate(data, "smooth", scenes=1, lpips=False).method) == {"smooth"}
    assert "smooth" in run("methods")


class Dimmer:
    def prepare(self, image, disparity):
        assert disparity is None
        return lambda lens: image * (1 - lens.blur / 100)


def test_a_method_that_takes_no_depth_needs_only_its_entry(data, monkeypatch):
    entry = Builtin(f"{__name__}:Dimmer", Card(name="dimmer", needs_disparity=False))
    monkeypatch.setitem(BUILTINS, "dimmer", entry)
    options = {"scenes": 1, "lpips": False}
    expected = evaluate(data, lambda image, disparity, lens: image * (1 - lens.blur / 100), **options).psnr
    for track in ("true", "none"):
        assert evaluate(data, "dimmer", disparity=track, **options).psnr.equals(expected)
    with pytest.raises(BokehError, match="drop sharpen=true"):
        evaluate(data, "dimmer,sharpen=true", **options)
