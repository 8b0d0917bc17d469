"""The commands on a pretend CUDA or MPS device, which holds real data and refuses what a real one would."""

import subprocess
import sys

import pytest
import torch

from bokehbench import Dataset, Lens, evaluate, get_method, images, metrics
from bokehbench.base.switches import read_switches, set_switches
from bokehbench.formats.results import METRICS, find_runs
from bokehbench.generator import TrainingStream, trace
from bokehbench.generator.layered import tracer
from bokehbench.metrics import lpips
from fake_gpu import FakeGpu
from helpers import CLASSICAL, LEARNED, contents, layered, psnr, refused, run, texture

both = pytest.mark.parametrize("kind", ["cuda", "mps"])
QUICK = {"scenes": 1, "lpips": False}


@pytest.fixture(autouse=True)
def triton_is_tried_afresh():
    yield
    tracer.triton_fault.cache_clear()
    tracer._say_once.cache_clear()


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """One scene with two lenses, of the train split."""
    recipe = tmp_path_factory.mktemp("small") / "small.toml"
    recipe.write_text('base = "mini"\nsize = 48\nscenes = 1\nblurs = [5]\nforegrounds = 1\nsplit = "train"')
    run("generate", recipe, "--out", recipe.with_name("data"))
    return recipe.with_name("data")


@both
def test_generate_traces_on_the_cpu_where_triton_cannot_launch(data, tmp_path, kind):
    with FakeGpu(kind) as gpu:
        output = run("generate", "mini", "--size", 64, "--out", tmp_path)
    assert contents(tmp_path) == contents(data)
    assert gpu.calls[f"{kind}:0"] < 1000
    assert output.count("the CUDA tracer cannot run") == (kind == "cuda")


def test_cuda_back_end_that_is_asked_for_says_why_it_cannot_run(tmp_path):
    with FakeGpu():
        assert "use the cpu one" in refused("generate", "mini", "--size", 32, "--backend", "cuda", "--out", tmp_path)


def test_card_that_torch_has_no_kernels_for_is_left_with_one_line(tmp_path):
    job = ("generate", "mini", "--size", 32, "--scenes", 1, "--out", tmp_path)
    with FakeGpu(has_kernels=False):
        assert "no kernel image" in refused(*job, "--device", "cuda")
        assert run(*job).count("so the CPU is used") == 1


def test_second_gpu_traces_and_is_timed(small, monkeypatch):
    cuda, devices = pytest.importorskip("bokehbench.generator.layered.tracer.cuda"), set()

    def launch(scenes, lenses, rays):
        devices.add(str(scenes[0].layers[0].rgba.device))
        return torch.stack([scene.layers[-1].rgba[:3] for scene in scenes])

    monkeypatch.setattr(cuda, "trace", launch)
    with FakeGpu() as gpu:
        trace(tracer.on_device(layered(), torch.device("cuda:1")), Lens(5, 0.5))
        evaluate(small, "identity", device="cuda:1", **QUICK)
    assert devices == set(map(str, gpu.waited_for)) == {"cuda:1"}


@both
@pytest.mark.parametrize("name", CLASSICAL)
def test_classical_method_launches_few_kernels_and_stays_on_the_device(name, kind):
    image, disparity, lens = texture(48, 56), layered().disparity_map(), Lens(30, 0.2)
    with FakeGpu(kind) as gpu:
        picture = get_method(name).prepare(image.to(kind), disparity.to(kind))(lens)
        assert picture.device.type == kind
        picture = picture.cpu()
    assert gpu.calls[f"{kind}:0"] < 20
    assert torch.equal(picture, get_method(name).prepare(image, disparity)(lens))


@both
def test_every_method_scores_as_on_the_cpu_and_goes_on_there(small, tmp_path, kind):
    methods = [*CLASSICAL, *LEARNED, "oracle"]
    with FakeGpu(kind, tf32=kind == "cuda") as gpu:
        theirs = evaluate(small, methods, out=tmp_path)
    assert {device.type for device in gpu.waited_for} == {kind}
    assert theirs[list(METRICS)].to_numpy() == pytest.approx(
        evaluate(small, methods)[list(METRICS)].to_numpy(), abs=2e-3
    )
    assert "nothing left to score" in run("score", small, "--method", *methods, "--out", tmp_path)


def diffusion(image, disparity, lens):
    return image + 0.1 * torch.rand_like(image) + 0.05 * torch.rand(1, device=image.device)


def convolution(image, disparity, lens):
    return torch.nn.functional.conv2d(image[None], torch.full((3, 3, 3, 3), 0.03706).to(image), padding=1)[0]


@pytest.mark.parametrize("method", [diffusion, convolution])
def test_users_method_stays_one_method_on_any_device(data, tmp_path, method):
    for scenes in (1, 2):
        with FakeGpu(tf32=True):
            evaluate(data, method, out=tmp_path, scenes=scenes, lpips=False)
    evaluate(data, method, out=tmp_path, scenes=3, lpips=False)
    assert [len(found.scenes()) for found in find_runs(tmp_path)] == [3]


def test_lpips_runs_under_torchs_newer_precision_switches_and_leaves_them():
    inputs, before = (texture(40, 40), texture(40, 40, 1), torch.ones(40, 40)), read_switches()
    expected = metrics.score(*inputs)
    try:
        torch.backends.cudnn.conv.fp32_precision = "ieee"
        chosen = read_switches()
        assert metrics.score(*inputs) == expected
        assert read_switches() == chosen
    finally:
        set_switches(before)
    assert torch.backends.cudnn.allow_tf32


@both
def test_render_gives_the_cpus_picture(tmp_path, kind):
    """The inpainter shrinks 520 px to 512, which is no whole factor."""
    images.save_image(texture(520, 530, grain=4), tmp_path / "photo.png")
    images.save_image(layered(520, 530).disparity_map()[None], tmp_path / "map.png")
    job = ("render", tmp_path / "photo.png", tmp_path / "map.png", "--blur", 9, "--focus", 0.1)
    job += ("--method", "mpib,inpainter=network,analytic=true", "--out")
    with FakeGpu(kind) as gpu:
        run(*job, tmp_path / "gpu.png")
    assert "planes: 3/3" in run(*job, tmp_path / "cpu.png")
    assert gpu.calls[f"{kind}:0"] > 100
    assert psnr(*(images.read_photo(tmp_path / f"{name}.png") for name in ("gpu", "cpu"))) > 70


@both
@pytest.mark.parametrize(
    "network",
    [
        "mpi-net",
        "aup-net",
        "inpainter",
        "deeplens",
        "deepfocus",
        "bokehme",
        "parallax",
        "highlights",
        "outlines",
    ],
)
def test_training_step(small, tmp_path, monkeypatch, kind, network):
    loaders, layouts, make_loader, normalise = [], set(), torch.utils.data.DataLoader, torch.nn.functional.batch_norm

    def loader(*arguments, num_workers, **options):
        loaders.append(num_workers)
        return make_loader(*arguments, **options)

    def batch_norm(batch, *arguments, **options):
        layouts.add(batch.is_contiguous() or not batch.requires_grad)
        return normalise(batch, *arguments, **options)

    monkeypatch.setattr(torch.utils.data, "DataLoader", loader)
    monkeypatch.setattr(torch.nn.functional, "batch_norm", batch_norm)
    job = ("train", network, "--data", small, "--validation", small, "--validation-batches", 1, "--batch", 2)
    with FakeGpu(kind) as gpu:
        assert "1 steps" in run(*job, "--steps", 1, "--out", tmp_path)
    assert gpu.calls[f"{kind}:0"] > 50
    assert loaders[0] >= 2
    assert kind == "cuda" or False not in layouts


def test_mps_refuses_several_processes(small, tmp_path, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    with FakeGpu("mps"):
        assert "drop torchrun" in refused("train", "deepfocus", "--data", small, "--device", "mps", "--out", tmp_path)


def test_persistent_workers_see_each_epoch():
    stream = TrainingStream(assets="builtin", scenes=2, size=32)
    loader, blurs = torch.utils.data.DataLoader(stream, num_workers=1, persistent_workers=True), []
    for epoch in (0, 1, 0):
        stream.set_epoch(epoch)
        blurs.append([float(sample["blur"]) for sample in loader])
    assert blurs[0] == blurs[2] != blurs[1]


def test_doctor_compares_every_method_and_notices_a_wrong_device(monkeypatch):
    with FakeGpu("mps"):
        output = run("doctor")
    assert output.count("dB from the CPU") == len([*CLASSICAL, *LEARNED, "identity"])
    assert "auto is cpu" in output
    assert "assets fetch meshes" in output
    convolve = torch.nn.functional.conv2d
    monkeypatch.setattr(
        torch.nn.functional, "conv2d", lambda x, *a, **k: convolve(x, *a, **k) * (1.1 if x.device.type == "mps" else 1)
    )
    with FakeGpu("mps"):
        assert "deepfocus    FAULT" in refused("doctor")


def test_kernels_compile_with_no_writable_cache(tmp_path):
    """With no locator, Numba finds no place for its cache."""
    code = "import torch, bokehbench\nprint(bokehbench.metrics.score(*torch.ones(2, 3, 16, 16), torch.ones(16, 16)))"
    code = "from numba.core import caching; caching.CacheImpl._locator_classes[:] = []\n" + code
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "'psnr': 100" in done.stdout, done.stderr


def test_alexnet_that_was_cut_off_leaves_lpips_empty_and_is_named(data, tmp_path, monkeypatch, caplog):
    (tmp_path / "hub/checkpoints").mkdir(parents=True)
    (tmp_path / "hub/checkpoints/alexnet-owt-7be5be79.pth").write_bytes(b"PK\x03\x04 cut")
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.delenv("BOKEHBENCH_LPIPS_BACKBONE")
    sample = Dataset(data)[0]
    monkeypatch.setattr(lpips, "_perceptual_network", lpips._perceptual_network.__wrapped__)  # without its cache
    assert metrics.score(sample.image, sample.bokeh(0), sample.band(0))["lpips"] is None
    assert f"Delete {tmp_path}" in caplog.text
