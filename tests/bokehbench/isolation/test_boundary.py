"""A user's method runs as it would alone, and nothing of it leaks."""

import importlib
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from bokehbench import BokehError, Lens, evaluate, get_method, images
from bokehbench.base.switches import read_switches
from bokehbench.formats.results import find_runs
from helpers import METRICS, refused, run, texture

QUICK = {"scenes": 1, "lpips": False}
GREEDY = """
import argparse, os, sys, torch
parser = argparse.ArgumentParser()
parser.add_argument("--gain", default=1.0)
options = parser.parse_args()
os.chdir(os.path.dirname(__file__))
os.environ["LEAKED"] = "1"
torch.set_default_dtype(torch.float64)
torch.Tensor.square_ = lambda self: self * 0

def f(image, disparity, lens):
    from utils import GAIN
    assert torch.get_default_dtype() == torch.float64 and os.path.exists("utils.py")
    return image * GAIN * options.gain
"""
NET = """
import torch
class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.norm = torch.nn.BatchNorm2d(3)
    def forward(self, image, disparity, lens):
        return torch.lerp(image, self.norm(image[None])[0], 0.05).clamp(0, 1)
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])


def project(folder, gain, code=GREEDY):
    folder.mkdir(exist_ok=True)
    (folder / "utils.py").write_text(f"GAIN = {gain}")
    (folder / f"{folder.name}.py").write_text(code)
    return f"{folder.name}/{folder.name}.py:f"


def scored(data, method, **options):
    return evaluate(data, method, **QUICK, **options)[list(METRICS[:4])].to_numpy()


def dimmed(data, gain):
    return scored(data, lambda image, disparity, lens: image * gain)


def test_methods_that_each_take_over_the_process_run_as_they_would_alone(data, tmp_path, new_interpreters):
    before = read_switches()
    found = scored(data, [project(tmp_path / "one", 1.0), project(tmp_path / "two", 0.5), "rvr"])
    assert np.array_equal(found, np.concatenate([dimmed(data, 1.0), dimmed(data, 0.5), scored(data, "rvr")]))
    assert (os.getcwd(), "LEAKED" in os.environ, read_switches()) == (str(tmp_path), False, before)


def test_render_and_study_write_where_they_were_told(tmp_path):
    method = project(tmp_path / "one", 0.5)
    images.save_image(texture(32, 32), tmp_path / "photo.png")
    np.save("map.npy", np.zeros((32, 32)))
    run("render", "photo.png", "map.npy", "--method", method, "--blur", 4, "--focus", 0.5, "--out", "result.png")
    assert images.read_photo(tmp_path / "result.png").mean() == pytest.approx(0.25, abs=0.02)
    photo = 'image = "photo.png"\ndisparity = "map.npy"\nblur = 4\nforeground = [1, 1]\nbackground = [9, 9]'
    (tmp_path / "plan.toml").write_text(f'method = "{method}"\nothers = ["rvr"]\n[[photos]]\n{photo}')
    run("study", "build", "plan.toml", "--out", "study")
    assert (tmp_path / "study/key.json").exists()
    assert sorted(path.name for path in (tmp_path / "one").iterdir()) == ["one.py", "utils.py"]


def test_get_method_gives_each_file_its_own_neighbours(tmp_path):
    code = "from utils import GAIN\nf = lambda image, disparity, lens: image * GAIN"
    methods = [get_method(project(tmp_path / name, gain, code)) for name, gain in (("a", 1), ("b", 2), ("a", 3))]
    assert [float(m.prepare(torch.ones(1), torch.ones(1))(Lens(0, 0))) for m in methods] == [1, 2, 3]


def test_callers_function_keeps_its_changes_to_itself(data, tmp_path):
    seen, before = [], read_switches()

    def greedy(image, disparity, lens):
        seen.append((os.getcwd(), torch.get_default_dtype()))
        os.chdir("/")
        os.environ["LEAKED"] = "1"
        torch.set_default_dtype(torch.float64)
        torch.set_float32_matmul_precision("medium")
        return image

    assert np.array_equal(scored(data, [greedy, "deepfocus"], out="rows")[16:], scored(data, "deepfocus"))
    assert (seen[0], seen[-1]) == ((str(tmp_path), torch.float32), ("/", torch.float64))
    assert (os.getcwd(), "LEAKED" in os.environ, read_switches()) == (str(tmp_path), False, before)


def test_network_is_scored_in_eval_mode_and_left_as_it_was(data, tmp_path):
    (tmp_path / "net.py").write_text(NET)
    exec(NET, names := {})
    training, expected = names["Net"](), scored(data, names["Net"]().eval())
    for method in ("net.py:Net", training, training.forward):
        assert np.array_equal(scored(data, method), expected)
    assert training.norm.training
    assert training.norm.num_batches_tracked == 0

    def wrapped(*inputs):
        return training(*inputs)

    with pytest.raises(BokehError, match=r"BatchNorm2d in training mode; call eval\(\)"):
        scored(data, wrapped)
    wrapped.card = {"training_mode": True}
    assert not np.array_equal(scored(data, wrapped), expected)


def test_edit_within_a_second_of_a_file_on_an_added_path_is_what_runs(data, tmp_path):
    code = (
        "import sys\nsys.path.insert(0, 'lib')\nimport far\nf = lambda i, d, l: i * (far.GAIN if len(d) < 128 else 1)"
    )
    method = project(tmp_path / "one", 0, code)
    (tmp_path / "lib").mkdir()
    for gain in (0.9, 0.5):
        (tmp_path / "lib/far.py").write_text(f"GAIN = {gain}")
        os.utime(tmp_path / "lib/far.py", (1e9, 1e9))
        assert np.array_equal(scored(data, method, out="rows"), dimmed(data, gain))


def test_rows_of_stale_imported_code_are_not_filed_under_the_edited_file(data, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    code = "def f(image, disparity, lens):\n    return image * ({} if len(disparity) < 128 else 1)"
    (tmp_path / "edited.py").write_text(code.format(0.9))
    module = importlib.import_module("edited")
    (tmp_path / "edited.py").write_text(code.format(0.55))
    assert np.array_equal(scored(data, module.f, out="rows"), dimmed(data, 0.9))
    assert np.array_equal(scored(data, importlib.reload(module).f, out="rows"), dimmed(data, 0.55))


@pytest.mark.slow
@pytest.mark.parametrize("start", [["-c", "{code}"], ["script.py"]])
def test_function_of_a_notebook_or_a_script_runs_on_several_workers(data, tmp_path, start):
    code = "import bokehbench\nGAIN = 0.5\ndef f(image, disparity, lens): return image * GAIN\n"
    code += f"print(bokehbench.evaluate({str(data)!r}, f, lpips=False, scenes=2, workers=2).psnr[:16].mean())"
    (tmp_path / "script.py").write_text(code)
    done = subprocess.run([sys.executable, *(word.format(code=code) for word in start)], capture_output=True, text=True)
    assert float(done.stdout or "nan") == pytest.approx(dimmed(data, 0.5)[:, 0].mean()), done.stderr


def test_method_that_crashes_loses_only_that_image(data, tmp_path):
    code = "import os\ndef f(image, disparity, lens):\n    if len(disparity) < 128 and not os.path.exists('once'):\n"
    code += "        open('once', 'w')\n        os._exit(3)\n    return image"
    with pytest.raises(BokehError, match=r"000000_00.*exit code 3"):
        evaluate(data, [project(tmp_path / "one", 0, code), "rvr"], out="rows", scenes=2, lpips=False)
    assert {found.record.method: len(found.table()) for found in find_runs(tmp_path / "rows")} == {
        "one:f": 31,
        "rvr": 32,
    }


def test_weights_with_a_users_method_point_to_the_card(data, tmp_path):
    (tmp_path / "mine.pt").touch()
    assert "in its card" in refused("score", data, "--method", "m.py:f", "--weights", "mine.pt", "--out", "rows")


@pytest.mark.parametrize("outs", [("rows", "rows"), ("first", "second")])
def test_two_methods_of_one_name_both_stay(data, tmp_path, outs):
    run("export", data, "--scenes", 1, "--with-truth", "--out", "a")
    run("export", data, "--scenes", 1, "--with-truth", "--out", "b")
    (tmp_path / "b/truth/000000_00.png").write_bytes((tmp_path / "b/image/000000.png").read_bytes())
    jobs = [
        ("score", data, "--predictions", f"{who}/truth", "--scenes", 1, "--out", out) for who, out in zip("ab", outs)
    ]
    for job in jobs:
        run(*job)
    assert "--name" in run("leaderboard", *outs, "--out", "site")
    table = pd.read_csv("site/leaderboard.csv")
    assert table.method.nunique() == table.psnr.nunique() == 2


def test_two_peoples_files_of_one_name_both_stay_and_an_edit_replaces_one(data, tmp_path):
    for person, gain in (("one", 1.0), ("two", 0.8), ("one", 0.9)):
        (tmp_path / person).mkdir(exist_ok=True)
        (tmp_path / person / "method.py").write_text(f"render = lambda image, disparity, lens: image * {gain}")
        scored(data, f"{person}/method.py:render", out="rows")
    run("leaderboard", "rows", "--out", "site")
    assert pd.read_csv("site/leaderboard.csv").psnr.tolist() == pytest.approx(
        [dimmed(data, g)[:, 0].mean() for g in (0.9, 0.8)]
    )
