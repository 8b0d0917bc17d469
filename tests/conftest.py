import os
import shutil

os.environ.setdefault("OMP_NUM_THREADS", "1")  # two test processes share the cores
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process that a test starts compiles the package again

import pytest
import safetensors.torch
import torch
from hypothesis import settings

from helpers import EXAMPLE, LIGHTS, run

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def offline(tmp_path_factory):
    """Set up a private cache, and an AlexNet with seeded random weights so that LPIPS never downloads one."""
    folder, generator = tmp_path_factory.mktemp("offline"), torch.Generator().manual_seed(0)
    shapes = {0: (64, 3, 11), 3: (192, 64, 5), 6: (384, 192, 3), 8: (256, 384, 3), 10: (256, 256, 3)}
    state = {f"features.{n}.weight": 0.05 * torch.randn(*s, s[2], generator=generator) for n, s in shapes.items()}
    state |= {f"features.{n}.bias": torch.zeros(s[0]) for n, s in shapes.items()}
    safetensors.torch.save_file(state, folder / "alexnet.safetensors")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BOKEHBENCH_LPIPS_BACKBONE", str(folder / "alexnet.safetensors"))
        patch.setenv("BOKEHBENCH_CACHE", str(folder / "cache"))
        patch.setenv("HF_DATASETS_OFFLINE", "1")
        yield


@pytest.fixture(scope="session")
def data(tmp_path_factory, offline):
    """Return four scenes of 64 px with 16 lenses, in two shards. Tests must not change them."""
    folder = tmp_path_factory.mktemp("data") / "mini"
    run("generate", "mini", "--size", 64, "--out", folder)
    return folder


@pytest.fixture
def own_data(data, tmp_path):
    return shutil.copytree(data, tmp_path / "data")


@pytest.fixture(scope="session")
def results(data, tmp_path_factory):
    """Read only."""
    folder = tmp_path_factory.mktemp("results")
    run("score", data, "--method", "scatter", "rvr", "identity", "oracle", EXAMPLE, "--out", folder)
    return folder


@pytest.fixture(scope="session")
def lights(tmp_path_factory, offline):
    """Return a night scene and a day scene of 96 px with 4 lenses. Tests must not change them."""
    folder = tmp_path_factory.mktemp("data") / "mini-lights"
    run("generate", LIGHTS, "--out", folder)
    return folder


@pytest.fixture
def four_scenes_are_tested(monkeypatch):
    """Lower the least number of scenes for statistics, so that the small shared results have intervals."""
    monkeypatch.setattr("bokehbench.leaderboard.statistics.LEAST_SCENES", 4)


@pytest.fixture
def page():
    """Return a browser's page. A fault in a script, a dialog, or a request to any host fails the test."""
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        page, faults = playwright.chromium.launch(executable_path=chromium).new_page(offline=True), []
        page.on("pageerror", faults.append)
        page.on("requestfailed", faults.append)
        page.on("dialog", faults.append)
        page.on(
            "request", lambda request: request.url.startswith(("file:", "blob:", "data:")) or faults.append(request)
        )
        yield page
        assert not faults


def pytest_collection_modifyitems(items):
    for item in items:
        if "page" in item.fixturenames:  # it drives a browser
            item.add_marker(pytest.mark.slow)
