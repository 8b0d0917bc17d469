"""However a job is split, stopped or broken, a rerun ends with the same shards and scores."""

import errno
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from unittest.mock import patch

import psutil
import pytest
import torch

from bokehbench.base import files, parallel, sizing
from bokehbench.base.parallel import Execution
from bokehbench.formats.results import find_runs
from bokehbench.generator import writer
from fake_gpu import FakeGpu
from helpers import EXAMPLE, contents, refused, run, scores, wait_for
from processes import Job, start

GENERATE = ("generate", Path(__file__).with_name("small.toml"), "--out")
SCORE = ("--method", "rvr", "scatter", "--no-lpips", "--scenes", 6, "--out")


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    run(*GENERATE, folder / "data")
    run("score", folder / "data", *SCORE, folder / "results")
    return folder


def test_two_parts_at_once_give_the_same(alone, tmp_path):
    for job in ((*GENERATE, tmp_path / "data"), ("score", tmp_path / "data", *SCORE, tmp_path / "results")):
        parts = [Job(*job, "--part", part) for part in ("0/2", "1/2")]
        assert [part.wait() for part in parts] == [0, 0]
    assert contents(tmp_path / "data") == contents(alone / "data")
    assert scores(tmp_path / "results") == scores(alone / "results")


def test_a_share_is_generated_and_scored_without_the_others(alone, tmp_path):
    for part in range(3):
        share = (tmp_path / f"share-{part}", "--part", f"{part}/3")
        run(*GENERATE, *share)
        run("score", *share, *SCORE, tmp_path / "results")
    run("score", *share, "--method", "oracle", "--no-lpips", "--scenes", 6, "--out", tmp_path / "oracle")
    assert scores(tmp_path / "results") == scores(alone / "results")


def test_more_parts_than_shards_all_have_work(alone, tmp_path):
    run("score", alone / "data", *SCORE, tmp_path, "--part", "1/99")
    assert {scene for found in find_runs(tmp_path) for scene in found.table().scene} == {1}


def test_local_pool_gives_the_same_though_a_worker_is_killed(alone, tmp_path):
    job = start(*GENERATE, tmp_path, "--workers", 2)
    wait_for(lambda: any(tmp_path.glob("*.tar")))
    max(psutil.Process(job.pid).children(recursive=True), key=lambda p: (p.ppid() != job.pid, p.pid)).kill()
    assert "a worker died" in job.communicate()[1]
    assert job.returncode == 0
    assert contents(tmp_path) == contents(alone / "data")


@pytest.mark.slow
def test_pool_that_is_killed_whole_resumes_to_the_same_bytes(alone, tmp_path):
    job = start(*GENERATE, tmp_path, "--workers", 3)
    wait_for(lambda: any(tmp_path.glob("*.tar")))
    family = psutil.Process(job.pid).children(recursive=True)
    job.kill()
    job.communicate()  # It returns once every worker has closed the pipe, so none outlives its parent.
    assert len(family) >= 3
    time.sleep(0.5)  # A younger partial file may be a live run's.
    run(*GENERATE, tmp_path, "--workers", 2)
    assert contents(tmp_path) == contents(alone / "data")


@pytest.fixture
def pools(monkeypatch):
    """Record the workers and tasks of each pool, which here runs its tasks backwards in this process."""
    started = []

    def in_pool(task, items, execution):
        started.append((execution.workers, len(items)))
        yield from map(task, reversed(items))

    monkeypatch.setattr(parallel, "_in_pool", in_pool)
    monkeypatch.setattr(sizing, "allowed_cores", lambda: 4)
    monkeypatch.setattr(sizing, "free_memory", lambda: 100 * sizing.GB)
    monkeypatch.setattr(parallel, "allowed_cores", lambda: 4)
    return started


def test_tiny_run_starts_no_pool_and_a_short_one_is_shared_by_scene(alone, pools, tmp_path, monkeypatch):
    run(*GENERATE, tmp_path / "tiny", "--scenes", 2)
    assert not pools
    monkeypatch.setattr(sizing, "_LEAST_SECONDS", 1e-6)
    run(*GENERATE, tmp_path / "short", "--scenes", 3)
    assert pools == [(3, 3)]  # for two shards
    assert contents(tmp_path / "short")["shard-00000.tar"] == contents(alone / "data")["shard-00000.tar"]
    assert "all 3 scenes" in run("verify", tmp_path / "short")


@pytest.mark.parametrize("flags", [(), ("--backend", "cuda"), ("--backend", "cpu", "--workers", 1)])
def test_neither_the_parent_of_a_pool_nor_the_cpu_back_end_opens_a_gpu(pools, tmp_path, monkeypatch, flags):
    monkeypatch.setattr(parallel, "_in_pool", lambda _, items, __: (None for item in items if callable(item)))
    monkeypatch.setattr(sizing, "_LEAST_SECONDS", 1e-6)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    with FakeGpu() as gpu:
        output = run(*GENERATE, tmp_path, "--scenes", 2, *flags)
    assert not gpu.calls["cuda:0"]
    assert ("2 of 2 scenes" if "cpu" in flags else "2 workers share") in output


def test_automatic_pool_whose_workers_die_goes_on_with_fewer(monkeypatch):
    sizes = []

    class Starved(ThreadPoolExecutor):
        def __init__(self, workers, *_):
            sizes.append(workers)
            super().__init__(1)

    def task(item):
        if sizes[-1] > 1:
            raise BrokenProcessPool
        return item

    monkeypatch.setattr(parallel, "ProcessPoolExecutor", Starved)
    assert sorted(parallel._in_pool(task, range(9), Execution(workers=8, is_automatic=True))) == list(range(9))
    assert sizes == [8, 4, 2, 1]


@pytest.mark.slow
def test_dask_gives_the_same_though_a_worker_is_killed(alone, tmp_path):
    from distributed import Client, LocalCluster

    run("score", alone / "data", "--method", EXAMPLE, *SCORE, tmp_path / "expected")
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**settings, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        jobs = {"data/*.tar": (*GENERATE, tmp_path / "data")}
        jobs["results/*/*/0*.json"] = ("score", tmp_path / "data", "--method", EXAMPLE, *SCORE, tmp_path / "results")
        for pattern, arguments in jobs.items():
            client.wait_for_workers(2)
            victim, job = (
                min(client.run(os.getpid).values()),
                start(*arguments, "--scheduler", cluster.scheduler_address),
            )
            wait_for(lambda pattern=pattern: any(tmp_path.glob(pattern)))
            os.kill(victim, signal.SIGKILL)
            assert job.wait() == 0, job.stderr.read()
    assert contents(tmp_path / "data") == contents(alone / "data")
    assert scores(tmp_path / "results") == scores(tmp_path / "expected")


@pytest.mark.slow
def test_method_that_runs_only_on_the_clusters_machines_is_tried_there(alone, tmp_path):
    from distributed import LocalCluster

    (tmp_path / "there.py").write_text("import os\nos.environ['HAS_GPU']\nf = lambda image, disparity, lens: image")
    settings = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(
        **settings, env={"HAS_GPU": "1"}, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}
    ) as cluster:
        job = ("score", alone / "data", "--method", f"{tmp_path}/there.py:f", "--no-lpips", "--scenes", 1)
        assert "HAS_GPU" in refused(*job, "--out", tmp_path)
        run(*job, "--out", tmp_path, "--scheduler", cluster.scheduler_address)
    assert [len(found.scenes()) for found in find_runs(tmp_path)] == [1]


def test_sweep_closes_a_file_before_deleting_it_and_passes_over_another_users(tmp_path, monkeypatch):
    for name in (".ours.partial", ".theirs.partial"):
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (0, 0))
    unlink = Path.unlink

    def as_a_shared_disk_would(path):
        if path.name == ".theirs.partial":
            raise PermissionError
        assert str(path) not in {file.path for file in psutil.Process().open_files()}
        unlink(path)

    monkeypatch.setattr(Path, "unlink", as_a_shared_disk_would)
    files.sweep_partials(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [".theirs.partial"]


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_rerun_after_a_signal_finishes_the_job(alone, tmp_path, stop):
    jobs = {"data/*.tar": (*GENERATE, tmp_path / "data")}
    jobs["results/*/*/0*.json"] = ("score", tmp_path / "data", *SCORE, tmp_path / "results")
    for pattern, arguments in jobs.items():
        job = Job(*arguments)
        wait_for(lambda pattern=pattern: any(tmp_path.glob(pattern)))
        os.kill(job.pid, stop)
        assert "Traceback" not in job.output()
        assert job.wait() != 0
        time.sleep(0.5)  # a younger partial file may be a live run's
        run(*arguments)
    assert not list(tmp_path.rglob("*.partial"))
    assert contents(tmp_path / "data") == contents(alone / "data")
    assert scores(tmp_path / "results") == scores(alone / "results")


def test_rerun_after_a_full_disk_finishes_the_job(alone, tmp_path, monkeypatch):
    for arguments, room in (
        ((*GENERATE, tmp_path / "data"), 8),
        (("score", tmp_path / "data", *SCORE, tmp_path / "r"), 40),
    ):
        writes = iter(range(room))

        def fsync(_, writes=writes):
            if next(writes, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fsync)
            assert "free some space" in refused(*arguments)
        assert not list(tmp_path.rglob("*.partial"))
        run(*arguments)
    assert contents(tmp_path / "data") == contents(alone / "data")
    assert scores(tmp_path / "r") == scores(alone / "results")


def test_short_run_that_ends_after_a_longer_one_takes_no_scene_away(alone, tmp_path, monkeypatch):
    write_samples = writer.write_samples

    def overtaken(file, samples):
        monkeypatch.undo()
        run(*GENERATE, tmp_path, "--scenes", 2)
        assert len(list(tmp_path.glob(".*.partial"))) == 1  # ours, which is still held
        write_samples(file, samples)

    monkeypatch.setattr(writer, "write_samples", overtaken)
    run(*GENERATE, tmp_path, "--scenes", 1)
    assert "all 2 scenes" in run("verify", tmp_path)
    assert contents(tmp_path)["shard-00000.tar"] == contents(alone / "data")["shard-00000.tar"]


@pytest.mark.parametrize(("chosen", "expected"), [({}, "passive"), ({"OMP_WAIT_POLICY": "active"}, "active")])
def test_commands_wait_passively_unless_the_user_has_chosen(chosen, expected):
    with patch.dict(os.environ):
        os.environ.pop("OMP_WAIT_POLICY", None)
        os.environ.update(chosen)
        run("methods")
        assert os.environ["OMP_WAIT_POLICY"] == expected
