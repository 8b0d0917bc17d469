"""However a job is split, stopped or broken, a rerun ends with the same shards and scores."""

import errno
import os
import signal
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster

from bokehbench.formats.results import find_runs
from helpers import EXAMPLE, contents, refused, run, scores, start, wait_for

GENERATE = ("generate", Path(__file__).with_name("small.toml"), "--out")
SCORE = ("--method", "rvr", EXAMPLE, "--no-lpips", "--scenes", 6, "--out")


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    run(*GENERATE, folder / "data")
    run("score", folder / "data", *SCORE, folder / "results")
    return folder


def test_two_parts_at_once_give_the_same(alone, tmp_path):
    for job in ((*GENERATE, tmp_path / "data"), ("score", tmp_path / "data", *SCORE, tmp_path / "results")):
        parts = [start(*job, "--part", part) for part in ("0/2", "1/2")]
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


def test_dask_gives_the_same_though_a_worker_is_killed(alone, tmp_path):
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**settings, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        jobs = {"data/*.tar": (*GENERATE, tmp_path / "data")}
        jobs["results/*/*/0*.json"] = ("score", tmp_path / "data", *SCORE, tmp_path / "results")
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
    assert scores(tmp_path / "results") == scores(alone / "results")


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_rerun_after_a_signal_finishes_the_job(alone, tmp_path, stop):
    jobs = {"data/*.tar": (*GENERATE, tmp_path / "data")}
    jobs["results/*/*/0*.json"] = ("score", tmp_path / "data", *SCORE, tmp_path / "results")
    for pattern, arguments in jobs.items():
        job = start(*arguments, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        wait_for(lambda pattern=pattern: any(tmp_path.glob(pattern)))
        job.send_signal(stop)
        assert "Traceback" not in job.communicate()[1]
        assert job.returncode != 0
        run(*arguments)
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
