import os
import subprocess
import sys
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

from bokehbench import BokehError, Lens, get_method
from bokehbench.base.hashes import sha256
from bokehbench.generator.recipes import RECIPES
from bokehbench.generator.supply import Supply
from bokehbench.methods.catalogue import networks, shipped_weights
from bokehbench.mpib.inpainter_task import hidden_parts
from bokehbench.networks.task import Task
from bokehbench.networks.weights import read_header
from bokehbench.training import loop
from bokehbench.training.data import Batches, Loader
from bokehbench.training.sources import at_random
from helpers import refused, run, save_tiny_dpt, texture

pytestmark = pytest.mark.usefixtures("short_draws")


@pytest.fixture(scope="module")
def shards(tmp_path_factory):
    folder = tmp_path_factory.mktemp("train")
    run("generate", "train", "--assets", "builtin", "--size", 64, "--scenes", 3, "--out", folder)
    return "--data", folder, "--validation", folder, "--validation-batches", 1, "--batch", 2


def weights(folder):
    return safetensors.torch.load_file(folder / "checkpoint.safetensors")


def test_loss_falls_and_the_checkpoint_can_be_scored(shards, data, tmp_path):
    run("train", "deepfocus", *shards, "--steps", 40, "--out", tmp_path / "run")
    log = pd.read_csv(tmp_path / "run/loss.csv")
    assert log.loss[-8:].mean() < log.loss[:8].mean() - 0.2
    assert {"loss.png", "deepfocus.md"} <= {path.name for path in (tmp_path / "run").iterdir()}
    own = tmp_path / "run/deepfocus.safetensors"
    assert "deepfocus,deepfocus=" in run(
        "score", data, "--method", "deepfocus", "--weights", own, "--scenes", 1, "--out", tmp_path
    )
    assert "fit no method" in refused("score", data, "--method", "mpib", "--weights", own, "--out", tmp_path)


@pytest.mark.parametrize(
    "network",
    [
        "mpi-net",
        "aup-net",
        "inpainter",
        "deeplens",
        "bokehme",
        "parallax",
        "highlights",
        "outlines",
    ],
)
def test_resumed_run_matches_an_unbroken_one(shards, tmp_path, network):
    job = ("train", network, *shards, "--steps", 3, "--out")
    run(*job, tmp_path / "unbroken")
    run(*job, tmp_path / "resumed", "--minutes", 0)
    early = weights(tmp_path / "resumed")
    assert read_header(tmp_path / "resumed/checkpoint.safetensors").steps == 1
    run(*job, tmp_path / "resumed")
    unbroken, resumed = weights(tmp_path / "unbroken"), weights(tmp_path / "resumed")
    assert all(torch.equal(unbroken[name], resumed[name]) for name in unbroken)
    assert any(not torch.equal(early[name], resumed[name]) for name in early if name.startswith("model."))
    assert "holds a run with other" in refused(*job, tmp_path / "resumed", "--seed", 5)


@pytest.mark.parametrize("name", ["bokehme", "parallax"])
def test_network_learns_from_a_mix_and_its_weights_are_used(shards, tmp_path, name):
    solid, own = tmp_path / "solid", tmp_path / f"run/{name}.safetensors"
    (tmp_path / "solid.toml").write_text('base = "mini-solid"\nsplit = "train"\nsize = 48\nrays = 16\nscenes = 1')
    run("generate", tmp_path / "solid.toml", "--out", solid)
    assert "--mix adds to --data" in refused("train", name, "--mix", solid, "--out", own.parent)
    run("train", name, *shards, "--mix", solid, "--steps", 2, "--out", own.parent)
    assert "an equal mix of 3 scenes of train" in own.with_suffix(".md").read_text()
    image, disparity = texture(33, 41), (texture(33, 41, grain=9)[0] > 0.5).float()
    plain = get_method("parallax,network=false" if name == "parallax" else "scatter").prepare(image, disparity)(
        Lens(9, 0.2)
    )
    trained, shipped = (get_method(name, weights=given)(image, disparity, Lens(9, 0.2)) for given in (own, ()))
    assert 0 < (trained - plain).abs().mean() < 0.3
    assert (trained - shipped).abs().mean() > 1e-4


def test_a_depth_models_maps_are_learned_from_and_the_weights_are_used(shards, tmp_path):
    model, job = save_tiny_dpt(tmp_path / "tiny-dpt"), ("train", "outlines", *shards, "--steps", 2, "--out")
    run(*job, tmp_path / "plain")
    run(*job, tmp_path / "run", "--depth-model", model)
    plain, learned = weights(tmp_path / "plain"), weights(tmp_path / "run")
    assert not torch.equal(plain["model.head.weight"], learned["model.head.weight"])
    own = tmp_path / "run/outlines.safetensors"
    assert "--depth-model tiny-dpt --steps" in own.with_suffix(".md").read_text()
    inputs = texture(33, 41), (texture(33, 41, grain=9)[0] > 0.5).float(), Lens(9, 0.2)
    trained, shipped = get_method("parallax", weights=own)(*inputs), get_method("parallax")(*inputs)
    assert 1e-4 < (trained - shipped).abs().mean() < 0.1


def test_a_depth_model_is_refused_where_its_maps_would_go_unused(shards, tmp_path):
    for job in (("deepfocus", *shards), ("outlines",)):
        assert "--depth-model adds maps" in refused("train", *job, "--depth-model", "any", "--out", tmp_path)


def test_a_mix_draws_from_each_set_equally_and_reaches_all_its_scenes():
    draw = at_random(["ab", "cdefgh"], np.random.default_rng(0))
    drawn = Counter(draw() for _ in range(6000))
    assert drawn == pytest.approx(dict.fromkeys("ab", 1500) | dict.fromkeys("cdefgh", 500), rel=0.15)


class Numbers(Task):
    def batch(self, draw, size, rng):
        return torch.from_numpy(rng.random(size))


@pytest.mark.parametrize("workers", [0, 1])
def test_steps_that_share_a_draw_get_their_own_part_wherever_the_run_begins(workers):
    batches = Batches(Numbers("compact", {}), [], 6, 0)
    whole, late = Loader(batches, range(8), 3, 0, False), Loader(batches, range(4, 8), 3, workers, False)
    assert torch.cat(list(whole)).unique().shape == (16,)
    assert torch.equal(torch.stack(list(late)), torch.stack(list(whole))[4:])
    assert (late.worker_seconds > 0) == (workers > 0)


def test_a_run_resumed_in_another_precision_records_both(shards, tmp_path):
    job = ("train", "deepfocus", *shards, "--steps", 3, "--minutes", 0, "--out", tmp_path, "--precision")
    for precision in ("bfloat16", "float32", "float32"):
        run(*job, precision)
    card = (tmp_path / "deepfocus.md").read_text()
    assert "| Precision | bfloat16; from step 1: float32 |" in card
    assert card.count("from step") == 1


def test_training_goes_on_from_earlier_weights_and_the_card_says_so(shards, tmp_path):
    shipped = shipped_weights("inpainter")
    job = ("train", "inpainter", *shards, "--steps", 1, "--out", tmp_path)
    assert "not compact inpainter" in refused(*job, "--start-from", shipped_weights("aup-net"))
    run(*job, "--start-from", shipped)
    before, after = (
        tensors["model.down.0.weight"] for tensors in (safetensors.torch.load_file(shipped), weights(tmp_path))
    )
    assert 0 < (after - before).norm() < 0.1 * before.norm()
    assert f"{read_header(shipped).steps:,} steps in" in (tmp_path / "inpainter.md").read_text()
    assert "holds a run with other" in refused(*job)


def test_inpainter_counts_both_sides_of_the_edge_that_hides_a_layer():
    front, middle, back = torch.rand(3, 4, 8, 60, generator=torch.Generator().manual_seed(0))
    columns = torch.arange(60)
    front[3], middle[3], back[3] = columns >= 30, (columns >= 20) & (columns < 35), 1
    (colour, _, of_middle), (_, _, of_back) = hidden_parts([front, middle, back])
    assert torch.equal(colour, middle[:3])
    assert of_middle[0].nonzero().flatten().tolist() == list(range(20, 35))
    assert (of_back[:, :20].diff() > 0).all()
    assert (of_back[:, 20:].diff() < 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "others"), [("paper", ["inpainter", "deeplens", "deepfocus"]), ("wide", [])])
def test_large_presets_take_a_step_and_render(shards, tmp_path, preset, others):
    for network in ("mpi-net", "aup-net", *others):
        first = ["--weights", tmp_path / "mpi-net/mpi-net.safetensors"] * (network == "aup-net")
        run("train", network, "--preset", preset, *shards, *first, "--steps", 1, "--out", tmp_path / network)
        assert read_header(tmp_path / network / f"{network}.safetensors").steps == 1
    own = [tmp_path / name / f"{name}.safetensors" for name in ("mpi-net", "aup-net", *others[:1])]
    render = get_method("mpib", weights=own).prepare(texture(33, 41), texture(33, 41, grain=9)[0])
    assert render(Lens(5, 0.2)).isfinite().all()
    with pytest.raises(BokehError, match="different presets"):
        get_method("mpib", weights=own[0])


@pytest.mark.slow
def test_two_processes_train_one_model_on_the_fly(tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    launcher += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1", "-m", "bokehbench"]
    job = ["train", "deepfocus", "--assets", "builtin", "--steps", "2", "--batch", "1", "--validation-batches", "3"]
    subprocess.run([*launcher, *job, "--out", tmp_path], check=True, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"})
    header = read_header(tmp_path / "deepfocus.safetensors")
    assert (header.steps, header.training["batch"]) == (2, 2)
    assert header.training["lanes_read"] == [[2], [2]]
    assert "2 processes" in header.training["hardware"]


@pytest.fixture
def tiny_recipes(monkeypatch):
    small = {name: RECIPES[name].changed(size=32, rays=4) for name in ("train-compact", "train-solid")}
    small["train-solid"] = small["train-solid"].changed(objects=(4, 4))
    monkeypatch.setattr(loop, "RECIPES", small)


@pytest.mark.parametrize(("network", "workers"), [("deepfocus", 0), ("deepfocus", 2), ("bokehme", 0)])
def test_run_on_the_fly_resumes_as_an_unbroken_one(tiny_recipes, tmp_path, network, workers):
    job = ("train", network, "--assets", "builtin", "--steps", 4, "--batch", 3, "--validation-batches", 1)
    job += ("--workers", workers, "--out")
    run(*job, tmp_path / "unbroken")
    run(*job, tmp_path / "resumed", "--minutes", 0)
    run(*job, tmp_path / "resumed")
    unbroken, resumed = weights(tmp_path / "unbroken"), weights(tmp_path / "resumed")
    assert all(torch.equal(unbroken[name], resumed[name]) for name in unbroken)


def test_run_on_the_fly_traces_each_scene_once_and_meets_new_ones_with_other_workers(
    tiny_recipes, tmp_path, monkeypatch
):
    traced, scene = [], Supply.scene

    def noted(supply, index):
        traced.append((index, supply.lenses))
        return scene(supply, index)

    monkeypatch.setattr(Supply, "scene", noted)
    job = ("train", "deepfocus", "--assets", "builtin", "--batch", 8, "--validation-batches", 1, "--out", tmp_path)
    run(*job, "--steps", 5)
    for_training = [index for index, lenses in traced if lenses == 16]
    facts = read_header(tmp_path / "checkpoint.safetensors").training
    assert facts["lanes_read"] == [[20]]  # a sample gives two crops
    assert for_training == list(range(len(for_training)))
    assert len(for_training) <= 8 + 20 // 16
    run(*job, "--steps", 6, "--workers", 2)
    assert read_header(tmp_path / "checkpoint.safetensors").training["first_scene"] > max(for_training)


def test_run_that_builds_on_other_weights_is_refused_and_the_card_names_them(shards, tmp_path):
    run("train", "mpi-net", *shards, "--steps", 1, "--out", tmp_path / "first")
    job = ("train", "aup-net", *shards, "--steps", 1, "--out", tmp_path / "second")
    run(*job, "--weights", tmp_path / "first/mpi-net.safetensors")
    card = (tmp_path / "second/aup-net.md").read_text()
    assert "--weights mpi-net.safetensors" in card
    assert sha256(tmp_path / "first/mpi-net.safetensors")[:16] in card
    assert "other --weights" in refused(*job)


def test_validation_never_passes_for_held_out_when_it_shares_pictures(shards, tmp_path):
    job = ("train", "deepfocus", "--assets", "builtin", "--steps", 1, "--batch", 1, "--validation-batches", 1)
    for split in ("fit", "validation"):
        (tmp_path / f"{split}.toml").write_text(f'base = "mini"\nsplit = "{split}"\nsize = 32\nscenes = 1')
        run("generate", tmp_path / f"{split}.toml", "--out", tmp_path / split)
    whole, fit, held_out, out = shards[1], tmp_path / "fit", tmp_path / "validation", tmp_path / "run"
    for sets in (("--data", whole), ("--data", whole, "--validation", held_out), ("--validation", fit)):
        assert "pictures that training has seen" in refused(*job, *sets, "--out", out)
    run(*job, "--data", fit, "--validation", held_out, "--out", out)
    assert "no held-out score" not in (out / "deepfocus.md").read_text()
    run(*job, "--data", fit, "--validation", fit, "--out", out)
    assert "no held-out score" in (out / "deepfocus.md").read_text()


def test_test_scenes_are_never_trained_on(data, tmp_path):
    assert "is a test set" in refused("train", "deepfocus", "--data", data, "--out", tmp_path)


@pytest.mark.parametrize("network", networks())
def test_shipped_weights_are_trained_and_match_their_card(network):
    header, card = read_header(shipped_weights(network)), shipped_weights(network).with_suffix(".md").read_text()
    assert "(fit split" in header.training["data"]
    assert f"| Steps | {header.steps:,}," in card
    assert f"{header.training['log'][-1][2]:.2f} dB" in card
