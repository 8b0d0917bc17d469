"""What a process may use, on machines that are described by their files, and how many workers follow from it."""

import os
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

import psutil
import pytest
import torch

from bokehbench.apps import doctor
from bokehbench.base import nvidia, resources, sizing
from bokehbench.base.parallel import Execution
from bokehbench.base.sizing import GB, Cost, count_workers

SCENE = Cost(seconds=10, memory=2 * GB)
SLURM_JOB = {
    "slurm/job/cpu.max": "650000 100000",
    "slurm/job/memory.max": 9 * GB,
    "slurm/job/memory.stat": f"anon {GB}\nfile {7 * GB}\nshmem 0",
    "slurm/job/step/cpu.max": "max 100000",
    "slurm/job/step/memory.max": "max",
}
OLD_DOCKER = {  # It mounts the container's own group as the root.
    "cpu/cpu.cfs_quota_us": 300000,
    "cpu/cpu.cfs_period_us": 100000,
    "memory/memory.limit_in_bytes": 4 * GB,
    "memory/memory.stat": f"rss 5\nshmem 5\ntotal_rss {GB}\ntotal_shmem 0",
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Pretend that the machine has 64 cores and 200 GB."""
    monkeypatch.setattr(resources, "visible_cores", lambda: 64)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=200 * GB))
    monkeypatch.setattr(resources, "_GROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIPS", tmp_path / "memberships")
    with patch.dict(os.environ, clear=True):
        yield tmp_path


def with_gpus(monkeypatch, *free_gb, mode="Default", driver="580.65.06"):
    lines = [f"{n}, GPU-{n}, NVIDIA H100, {driver}, {free * 1000}, {mode}" for n, free in enumerate(free_gb)]
    monkeypatch.setattr(nvidia, "_ask_driver", lambda: "\n".join(lines))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: len(nvidia.visible_gpus()))


@pytest.mark.parametrize(
    ("memberships", "contents", "cores", "memory"),
    [
        ("", {}, 64, 200),
        ("0::/slurm/job/step", SLURM_JOB, 7, 8),
        ("4:memory:/docker/a\n3:cpu,cpuacct:/docker/a\n1:name=systemd:/", OLD_DOCKER, 3, 3),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64, 200),
    ],
)
def test_control_groups_limit_the_cores_and_the_memory(machine, memberships, contents, cores, memory):
    for name, text in (contents | {"memberships": memberships}).items():
        (machine / name).parent.mkdir(parents=True, exist_ok=True)
        (machine / name).write_text(f"{text}\n".lstrip())
    assert (resources.allowed_cores(), resources.free_memory()) == (cores, memory * GB)
    resources.keep_threads_within_quota()
    assert os.environ.get("OMP_NUM_THREADS", "64") == str(cores)


def test_slurm_and_the_users_thread_count_limit_them_too(machine):
    os.environ.update(SLURM_CPUS_ON_NODE="32", SLURM_CPUS_PER_TASK="8", SLURM_MEM_PER_CPU="2000")
    assert resources.allowed_cores() == 8
    assert 10 * GB < resources.free_memory() < 8 * 2000 * 2**20
    os.environ["OMP_NUM_THREADS"] = "3"
    assert resources.allowed_cores() == 3


@pytest.mark.parametrize(
    ("tasks", "changes", "workers"),
    [
        (6400, {}, 64),
        (5, {}, 5),
        (65, {}, 33),  # Two rounds are needed anyway.
        (0, {}, 1),
        (100, {"seconds": 0.05}, 1),
        (100, {"memory": 35 * GB}, 4),
        (100, {"memory": 500 * GB}, 1),
        (100, {"runs_users_code": True}, 1),
    ],
)
def test_workers_fit_the_cores_the_memory_and_the_work(machine, tasks, changes, workers):
    assert count_workers(tasks, replace(SCENE, **changes), "cpu") == workers


def test_workers_fit_the_gpus_that_are_visible(machine, monkeypatch):
    with_gpus(monkeypatch, 80, 80, 8, 1)
    for visible, device, workers in (
        ("0,1", "cuda", 16),
        ("0,1", "cuda:1", 8),
        ("GPU-2", "cuda", 2),
        ("0,3", "cuda", 1),
    ):
        os.environ["CUDA_VISIBLE_DEVICES"] = visible
        assert count_workers(1600, SCENE, device) == workers


def test_gpu_in_exclusive_mode_gets_one_process(machine, monkeypatch):
    with_gpus(monkeypatch, 80, 80, mode="Exclusive_Process")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert count_workers(100, SCENE, "cuda") == 2
    assert Execution("cuda", 2).is_shared(1)  # so that even a trial runs in a worker
    assert not Execution("cpu", 2).is_shared(1)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    assert count_workers(100, SCENE, "cuda") == 1


def test_number_of_workers_that_the_user_gives_is_kept(machine, monkeypatch):
    monkeypatch.setattr(sizing, "free_memory", lambda: GB)
    assert [Execution("cpu", workers).sized(100, SCENE).workers for workers in (5, None)] == [5, 1]


@pytest.mark.parametrize(
    ("driver", "built_for", "words"),
    [
        ("550.54.15", "13.0", ("too old", "550.54.15", "580 or later", "torch for CUDA 12")),
        ("580.65.06", None, ("built without CUDA",)),
        ("580.65.06", "13.0", ("--gpus all",)),
    ],
)
def test_doctor_explains_a_gpu_that_torch_cannot_see(machine, monkeypatch, driver, built_for, words):
    with_gpus(monkeypatch, 80, driver=driver)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", built_for)
    finding = next(finding for finding in doctor.examine("auto") if finding.subject in ("driver", "device"))
    assert finding.fault
    assert all(word in finding.text for word in words)
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    assert not nvidia.why_torch_sees_no_gpu()


def test_doctor_explains_dockers_shared_memory():
    assert "--shm-size" in doctor._shared_memory(64 * 2**20).text
    assert "--shm-size" not in doctor._shared_memory(8 * GB).text
