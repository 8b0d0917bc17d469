"""The commands on a pretend CUDA or MPS device, which holds real data and refuses what a real one would."""

import subprocess
import sys
import tempfile

import pytest
import torch

from bokehbench import Aperture, BokehError, Dataset, Lens, evaluate, get_method, images, metrics, ops
from bokehbench.apps import doctor
from bokehbench.base import triton_trial
from bokehbench.base.devices import take_gpu_in_turn
from bokehbench.base.parallel import Execution
from bokehbench.base.switches import read_switches, set_switches
from bokehbench.formats.results import find_runs
from bokehbench.generator import backends
from bokehbench.metrics import lpips
from bokehbench.training import ranks
from fake_gpu import FakeGpu
from helpers import CLASSICAL, LEARNED, METRICS, contents, layered, psnr, refused, run, texture

both = pytest.mark.parametrize("kind", ["cuda", "mps"])
QUICK = {"scenes": 1, "lpips": False}


@pytest.fixture(autouse=True)
def triton_is_tried_afresh():
    yield
    triton_trial.triton_fault.cache_clear()
    triton_trial.say_once.cache_clear()
    backends.triton_fault.cache_clear()
    backends.say_once.cache_clear()


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """Return one scene with two lenses, of the train split."""
    recipe = tmp_path_factory.mktemp("small") / "small.toml"
    recipe.write_text('base = "mini"\nsize = 48\nscenes = 1\nblurs = [5]\nforegrounds = 1\nsplit = "train"')
    run("generate", recipe, "--out", recipe.with_name("data"))
    return recipe.with_name("data")


@pytest.mark.parametrize(
    ("work", "launches", "uploads"),
    [
        (lambda there, here: (there + 1).sum(), 2, 0),
        (lambda there, here: there.half().view(2, 2)[0], 1, 0),
        (lambda there, here: torch.empty_like(there).zero_(), 1, 0),
        (lambda there, here: there * torch.tensor(2.0), 1, 0),
        (lambda there, here: there.__setitem__(slice(2), 1.0), 1, 0),
        (lambda there, here: here + 1, 0, 0),
        (lambda there, here: here.cuda(), 0, 1),
        (lambda there, here: here.to("cuda", non_blocking=True), 0, 1),
        (lambda there, here: here.pin_memory().to("cuda"), 0, 1),
        (lambda there, here: here.pin_memory().to("cuda", non_blocking=True), 0, 0),
        (lambda there, here: there.copy_(torch.zeros(4, pin_memory=True), non_blocking=True), 0, 0),
        (lambda there, here: there.copy_(here), 0, 1),
        (lambda there, here: there.__setitem__(slice(4), here), 0, 1),
        (lambda there, here: torch.tensor([1.0], device="cuda"), 0, 1),
        (lambda there, here: there.new_tensor(1.0), 0, 1),
        (lambda there, here: torch.as_tensor(there, device="cuda"), 0, 0),
        (lambda there, here: there[here.long()], 1, 1),
        (lambda there, here: there[[0, 2]], 1, 1),
    ],
)
def test_pretend_device_counts_launches_and_blocking_uploads(work, launches, uploads):
    with FakeGpu() as gpu:
        there = torch.ones(4, device="cuda")
        gpu.launches.clear()
        work(there, torch.ones(4))
    assert (len(gpu.launches), len(gpu.uploads)) == (launches, uploads)


def test_pretend_device_counts_triton_launches():
    pytest.importorskip("triton", reason="Triton comes with torch on Linux only")
    import triton_build
    from bokehbench.generator.layered.tracer.cuda import CudaTracer

    with FakeGpu() as gpu:
        tracer = CudaTracer(layered(16, 16), 2.2, torch.device("cuda"))
        asked = triton_build.launches(lambda: tracer.trace(Lens(3, 0.5), 3))
    assert [gpu.launches.count(kernel) for kernel in ("find_seen", "trace_kernel")] == [1, 1]
    assert len(asked) == 2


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


def test_second_gpu_is_timed(small):
    with FakeGpu() as gpu:
        evaluate(small, "identity", device="cuda:1", **QUICK)
    assert set(map(str, gpu.waited_for)) == {"cuda:1"}


@both
@pytest.mark.parametrize("aperture", [Aperture(), Aperture(5, 10, 1.3)])
@pytest.mark.parametrize("name", ["rvr", "sterefo", "sterefo,downsample=true", "mpib"])
def test_method_blurs_on_the_device_and_gives_the_cpus_picture(name, aperture, kind):
    image = texture(48, 56)
    disparity = layered(slanted=True).disparity_map()
    lens = Lens(12, 0.5, aperture=aperture)
    with FakeGpu(kind) as gpu:
        render = get_method(name).prepare(image.to(kind), disparity.to(kind))
        if name == "mpib":
            render(lens)  # it builds its planes again for so large a blur
        gpu.bytes.clear()
        gpu.uploads.clear()
        picture = render(lens)
        assert picture.device.type == kind
        assert kind == "mps" or gpu.uploads == []
        assert gpu.bytes[f"{kind}:0"] > 100 * image.nbytes  # the blur's own traffic, not a copy of its result
        picture = picture.cpu()
    assert psnr(picture, get_method(name).prepare(image, disparity)(lens)) > 60


def test_planes_stay_on_the_device_for_the_next_lens_and_are_blurred_in_one_batch():
    with FakeGpu() as gpu:
        render = get_method("sterefo").prepare(texture(48, 56).cuda(), layered(slanted=True).disparity_map().cuda())
        render(Lens(12, 0.9))
        gpu.launches.clear()
        gpu.bytes.clear()
        render(Lens(12, 0.5))
    assert gpu.launches.count("fft_irfft2") == 1
    assert gpu.bytes["transfer"] <= 12 * 13 * 13 * 8  # the kernels alone


@both
def test_every_method_scores_as_on_the_cpu_and_goes_on_there(small, tmp_path, kind):
    methods = [*CLASSICAL, *LEARNED, "oracle"]
    with FakeGpu(kind, tf32=kind == "cuda") as gpu:
        theirs = evaluate(small, methods, out=tmp_path)
    assert {device.type for device in gpu.waited_for} == {kind}
    assert theirs[list(METRICS)].to_numpy() == pytest.approx(
        evaluate(small, methods)[list(METRICS)].to_numpy(),
        abs=0.02,  # a GPU's convolutions round to TF32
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
def test_training_step(small, short_draws, tmp_path, monkeypatch, kind, network):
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


@pytest.mark.parametrize(
    ("job", "where", "option"),
    [
        (
            ("train", "deepfocus", "--data", "DATA", "--validation", "DATA", "--validation-batches", 1),
            "torch.Tensor.backward",
            "--batch",
        ),
        (("score", "DATA", "--method", "rvr"), "bokehbench.metrics.lpips.against", "--workers or --size"),
        (("score", "DATA", "--method", "rvr"), "bokehbench.baselines.rvr.composite", "--workers or --size"),
        (("generate", "mini", "--size", 32), "bokehbench.generator.maker.Maker.trace", "--workers or --size"),
    ],
)
def test_full_gpu_is_one_line_that_names_the_option_to_lower(small, tmp_path, monkeypatch, job, where, option):
    def full(*_, **__):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.\nSee the documentation")

    monkeypatch.setattr(where, full)
    (line,) = refused(*(small if word == "DATA" else word for word in job), "--out", tmp_path).splitlines()
    assert f"the GPU ran out of memory; lower {option}" in line


def test_each_worker_takes_another_gpu_and_a_replacement_the_one_that_fell_free(tmp_path, monkeypatch):
    taken = []
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", taken.append)
    locks = [take_gpu_in_turn.__wrapped__() for _ in range(3)]  # as three processes would
    locks[1].release()
    take_gpu_in_turn.__wrapped__()
    assert taken == [0, 1, 0, 1]
    with FakeGpu():
        assert [Execution(name, 2).resolved().device for name in ("auto", "cuda:1")] == ["auto", "cuda:1"]


def test_a_rank_opens_no_gpu_but_its_own(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "4")
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda _: None)
    with FakeGpu() as gpu:
        assert str(ranks.join("auto")) == "cuda:3"
        monkeypatch.setenv("LOCAL_RANK", "4")
        with pytest.raises(BokehError, match="--nproc-per-node"):
            ranks.join("auto")
    assert set(gpu.calls) == {"cuda:3"}


def test_doctor_compares_every_method_and_notices_a_wrong_device(monkeypatch):
    with FakeGpu("mps"):
        output = run("doctor")
    assert output.count("dB from the CPU") == len([*CLASSICAL, *LEARNED, "identity", *ops.__all__])
    assert "auto is cpu" in output
    assert "assets fetch meshes" in output
    for passed in ("_tracers", "_blurs"):
        monkeypatch.setattr(doctor, passed, lambda device: ())
    monkeypatch.setattr(doctor, "RUNNABLE", ["deepfocus"])
    convolve = torch.nn.functional.conv2d
    monkeypatch.setattr(
        torch.nn.functional, "conv2d", lambda x, *a, **k: convolve(x, *a, **k) * (1.1 if x.device.type == "mps" else 1)
    )
    with FakeGpu("mps"):
        assert "deepfocus      FAULT" in refused("doctor")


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
