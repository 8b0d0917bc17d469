"""What happens around a method's process: deaths, hangs, stdin, chance, and files that change."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch

from bokehbench import BokehError, evaluate
from bokehbench.formats.results import find_runs
from bokehbench.harness import running
from helpers import board, refused, wait_for
from processes import Job

QUICK = {"scenes": 1, "lpips": False}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_method_may_spawn_workers_cache_by_its_name_and_read_no_stdin_under_any_spelling(data, new_interpreters):
    Path("my.py").write_text(
        "import multiprocessing, os, pickle, sys\n"
        "def tile(values):\n    return values\n"
        "def f(image, disparity, lens):\n"
        "    if not os.path.exists('cache'):\n"
        "        assert os.path.samestat(os.fstat(0), os.stat(os.devnull))\n"
        "        assert os.getpgid(0) != os.getpgid(os.getppid())\n"
        "        with multiprocessing.get_context('spawn').Pool(1) as pool:\n"
        "            assert pool.map(tile, [1]) == [1]\n"
        "        open('cache', 'wb').write(pickle.dumps(tile))\n"
        "    return image\n"
    )
    for spelling in ("my.py:f", f"../{Path.cwd().name}/./my.py:f"):
        evaluate(data, spelling, out="rows", **QUICK)
    assert len(list(find_runs(Path("rows")))) == 1
    subprocess.run(
        [sys.executable, "-c", "import my, pickle; assert pickle.load(open('cache', 'rb')) is my.tile"], check=True
    )


def test_method_that_dies_beside_its_pool_is_reported_and_its_changed_weights_make_no_row(lights):
    Path("gain.txt").write_text("1.0")
    os.utime("gain.txt", (1e9, 1e9))
    Path("my.py").write_text(
        "import concurrent.futures, multiprocessing, os\n"
        "GAIN = float(open('gain.txt').read())\n"
        "def f(image, disparity, lens):\n"
        "    if len(disparity) == 96 and GAIN == 1:\n"
        "        pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context('fork'))\n"
        "        with open('child', 'w') as file, open('gain.txt', 'w') as weights:\n"
        "            file.write(str(pool.submit(os.getpid).result())), weights.write('0.5')\n"
        "        os.kill(os.getpid(), 9)\n"
        "    return image * GAIN\n"
        "f.card = {'weights': ['gain.txt']}\n"
    )
    with pytest.raises(BokehError, match=r"(?s)gain.txt was edited.*signal"):
        evaluate(lights, "my.py:f", out="rows", scenes=2, lpips=False)
    assert [len(found.table()) for found in find_runs(Path("rows"))] == [0]
    wait_for(lambda: has_ended(int(Path("child").read_text())))


HANGS = "import os, time\ndef f(image, disparity, lens):\n    if len(disparity) == 64 and lens.blur > 4:\n"
HANGS += (
    "        open('new', 'w').write(str(os.getpid())); os.rename('new', 'pid'); time.sleep(300)\n    return image\n"
)


def test_hung_method_is_named_and_then_stopped_and_its_other_rows_are_kept(data, monkeypatch):
    monkeypatch.setattr(running, "SILENT_SECONDS", 0.2)
    Path("stuck.py").write_text(HANGS)
    said = refused(
        "score", data, "--method", "stuck.py:f", "--timeout", 1, "--scenes", 1, "--no-lpips", "--out", "rows"
    )
    assert "stuck:f has spent 0:00:00 on image 000000_12" in said
    assert "000000_12, 000000_13, 000000_14, 000000_15: it was stopped after 1 s" in said
    assert len(next(find_runs(Path("rows"))).table()) == 12


def test_fault_that_spoils_a_process_costs_one_image_and_the_scenes_others_are_prepared_again(data):
    Path("my.py").write_text(
        "class M:\n"
        "    spoiled = False\n"
        "    def prepare(self, image, disparity):\n"
        "        def render(lens):\n"
        "            M.spoiled |= image.shape[1] == 64 and lens.blur == 1.25 and lens.focus > 0.75\n"
        "            assert not M.spoiled, 'CUDA error: an illegal memory access was encountered'\n"
        "            return image\n"
        "        return render\n"
    )
    message = refused("score", data, "--method", "my.py:M", "--no-lpips", "--scenes", 1, "--out", "rows")
    assert "my:M, 000000_00: AssertionError: CUDA error" in message
    (found,) = find_runs(Path("rows"))
    assert found.table().lens.tolist() == list(range(1, 16))


def test_hung_method_ends_when_the_command_is_killed(data):
    Path("stuck.py").write_text(HANGS)
    job = Job("score", data, "--method", "stuck.py:f", "--no-lpips", "--out", "rows")
    wait_for(Path("pid").exists)
    os.kill(job.pid, signal.SIGKILL)
    wait_for(lambda: has_ended(int(Path("pid").read_text())))
    assert job.wait() == -signal.SIGKILL


def test_random_method_is_seeded_by_scene_and_lens(data):
    def noisy(image, disparity, lens):
        return (image + 0.05 * (torch.randn(1) + np.random.randn())).clamp(0, 1)

    state = torch.get_rng_state()
    first = evaluate(data, noisy, out="rows", scenes=2, lpips=False)
    assert torch.equal(state, torch.get_rng_state())
    next(Path("rows").rglob("000001.json")).unlink()
    assert evaluate(data, noisy, out="rows", scenes=2, lpips=False).psnr.equals(first.psnr)
    other = evaluate(data, noisy, out="rows", seed=1, **QUICK)
    assert (set(other.method), (other.psnr != first.psnr[:16]).all()) == ({"noisy,seed=1"}, True)
    evaluate(data, lambda image, disparity, lens: image * np.random.default_rng().uniform(0.5, 1), out="rows", **QUICK)
    assert board("rows").notes.filter(regex="noisy$|lambda").str.contains("cannot be seeded").sum() == 1


def test_exception_is_shown_with_its_file_and_line(data):
    def faulty(image, disparity, lens):
        return torch.nn.functional.pad(image, "wrong")

    with pytest.raises(
        BokehError, match=rf"TypeError.*test_supervision.py, line {faulty.__code__.co_firstlineno + 1}\)"
    ):
        evaluate(data, faulty)


def test_windows_is_pointed_to_wsl(data, monkeypatch):
    monkeypatch.setattr("bokehbench.isolation.supervisor.os", type("os", (), {"name": "nt"}))
    assert "WSL" in refused("score", data, "--method", "my.py:f", "--out", "rows")
