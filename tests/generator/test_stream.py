import pickle
import runpy
from collections import Counter
from contextlib import contextmanager

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing._internal.distributed.fake_pg import FakeStore

from bokehbench import BokehError, Lens
from bokehbench.generator import TrainingStream, trace
from bokehbench.generator.maker import Maker, scene_maker
from bokehbench.generator.recipes import RECIPES
from bokehbench.generator.supply import interleaved
from helpers import LIGHTS, ROOT, psnr


def small(**options):
    return TrainingStream(**{"assets": "builtin", "scenes": 5, "size": 24} | options)


def blurs(samples):
    return [float(sample["blur"]) for sample in samples]


@contextmanager
def as_rank(rank, ranks):
    torch.distributed.init_process_group("fake", rank=rank, world_size=ranks, store=FakeStore())
    try:
        yield
    finally:
        torch.distributed.destroy_process_group()


@given(st.integers(0, 30), st.integers(1, 20))
def test_every_lens_of_every_scene_is_dealt_once_and_few_scenes_are_held(scenes, turns):
    order = list(interleaved(range(scenes), turns))
    assert sorted(order) == [(scene, turn) for scene in range(scenes) for turn in range(turns)]
    assert [scene for scene, _ in order[:8]][:scenes] == list(range(min(8, scenes)))
    held = set()
    for scene, turn in order:
        held = held - {scene} if turn == turns - 1 else held | {scene}
        assert len(held) <= 20


@pytest.mark.parametrize("recipe", ["train", "mini-solid", str(LIGHTS)])
def test_scene_is_drawn_and_traced_once_for_all_its_lenses(recipe, monkeypatch):
    calls = Counter()
    for name in ("draw", "trace"):
        original = getattr(Maker, name)
        monkeypatch.setattr(Maker, name, lambda *a, n=name, f=original, **k: calls.update([n]) or f(*a, **k))
    samples = list(TrainingStream(recipe, lenses=9, scenes=2, size=32, assets="builtin" if recipe == "train" else None))
    assert calls == {"draw": 2, "trace": 2}
    assert len({sample["bokeh"].numpy().tobytes() for sample in samples}) == len(samples) == 18
    assert len({(float(sample["blur"]), float(sample["focus"])) for sample in samples}) == 18
    assert [torch.equal(sample["image"], samples[0]["image"]) for sample in samples] == [True, False] * 9


def test_each_sample_has_the_truth_of_its_own_lens():
    scene = scene_maker(RECIPES["train"].changed(assets="builtin", size=48)).draw(0).scene
    for sample in small(lenses=4, scenes=1, size=48):
        lens = Lens(*(sample[name] for name in ("blur", "focus", "gamma")))
        assert psnr(sample["bokeh"], trace(scene, lens)) > 55


@pytest.mark.parametrize("launch", ["before the group", "in a spawned worker", "torchrun", "srun"])
def test_each_rank_gets_its_own_samples_and_as_many_as_the_others(launch, monkeypatch):
    stream, seen = small(lenses=2), []
    for rank in range(2):
        if launch in ("torchrun", "srun"):
            names = ("RANK", "WORLD_SIZE") if launch == "torchrun" else ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS")
            for name, value in zip(names, (rank, 2)):
                monkeypatch.setenv(name, str(value))
            seen.append(blurs(stream))
            continue
        with as_rank(rank, 2):
            sent = pickle.dumps(stream)
            samples = list(stream) if launch == "before the group" else None
        seen.append(blurs(samples or pickle.loads(sent)))
    assert list(map(len, seen)) == [6, 6]
    assert len({*seen[0], *seen[1]}) == 12


def test_persistent_workers_see_each_epoch():
    stream = small(scenes=2)
    loader, seen = torch.utils.data.DataLoader(stream, num_workers=1, persistent_workers=True), []
    for epoch in (0, 1, 0):
        stream.set_epoch(epoch)
        seen.append(blurs(loader))
    assert seen[0] == seen[2] != seen[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lenses": 0}, "from 1 to 100"),
        ({"lenses": 2.5}, "whole number"),
        ({"recipe": "train-highlights", "assets": None, "meshes": "builtin", "lenses": 2}, "no blur"),
        ({"recipe": "test-constant"}, "test split"),
        ({"recipe": "mini", "assets": "photos"}, "test split"),
    ],
)
def test_impossible_stream_is_refused(options, message):
    with pytest.raises(BokehError, match=message):
        small(**options)


@pytest.mark.slow
def test_example_trains_through_the_blurs_and_beats_what_it_starts_as(data, capsys):
    runpy.run_path(str(ROOT / "examples/train_through_ops.py"))["main"](data, 40)
    scores = {line.split()[0]: float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[-2:]}
    assert scores["LearnedRadius"] > scores["scatter"]
