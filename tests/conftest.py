import os
import shutil
from dataclasses import replace
from pkgutil import resolve_name

os.environ.setdefault("OMP_NUM_THREADS", "1")  # two test processes share the cores
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process that a test starts compiles the package again

import pytest
import safetensors.torch
import torch
from hypothesis import settings

from bokehbench.isolation import supervisor
from bokehbench.methods.catalogue import networks
from helpers import EXAMPLE, LIGHTS, run
from processes import ForkedHost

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


@pytest.fixture(scope="session", autouse=True)
def shared_imports():
    """Fork each method's process from one that has imported torch. Yield the product's own way to start it."""
    with pytest.MonkeyPatch.context() as patch:
        start = supervisor._start
        patch.setattr(supervisor, "_start", ForkedHost)
        yield start


@pytest.fixture
def new_interpreters(shared_imports, monkeypatch):
    """Start each method's process as the product does, for a test of what such a process begins with."""
    monkeypatch.setattr(supervisor, "_start", shared_imports)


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
def short_draws(monkeypatch):
    """Have training make its crops for two steps at a time, and not for hundreds of steps that a test never takes."""
    for name in networks():
        schedules = resolve_name(networks()[name].task).schedules
        for preset, schedule in schedules.items():
            monkeypatch.setitem(schedules, preset, replace(schedule, steps_per_draw=min(schedule.steps_per_draw, 2)))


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
