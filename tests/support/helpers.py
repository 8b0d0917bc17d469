"""Scenes with known answers, tolerances, and ways to run the command line."""

import json
import runpy
import time
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner
from scipy import ndimage

import bokehbench
from bokehbench.base.names import slug
from bokehbench.cli import main
from bokehbench.formats.results import find_runs
from bokehbench.generator import Layer, Scene
from bokehbench.methods.catalogue import BUILTINS, RUNNABLE
from bokehbench.protocol.measures import USUAL_COLUMNS

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
EXAMPLE = f"{ROOT / 'examples' / 'two_layers.py'}:render"
LIGHTS = ROOT / "tests/support/lights.toml"
two_layers = runpy.run_path(EXAMPLE.rpartition(":")[0])["render"]  # as an object it needs no process of its own
LEARNED = [name for name, spec in BUILTINS.items() if spec.networks]
CLASSICAL = [name for name in RUNNABLE if name not in (*LEARNED, "identity")]
METRICS = tuple(column.name for column in USUAL_COLUMNS)
LEVEL = 1 / 255
TRACER_DB, TWIN = 65, 1e-4

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the sample files in ../shared")


def psnr(a, b):
    return float(-10 * (a - b).square().mean().clamp(min=1e-15).log10())


def texture(height, width, seed=0, grain=1.0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(3, height, width)), (0, grain, grain))
    return torch.from_numpy((0.5 + 0.25 * noise / noise.std()).clip(0, 1)).float()


def disc(height, width, x, y, radius):
    rows, columns = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
    return (radius + 0.5 - torch.hypot(columns - float(x), rows - float(y))).clamp(0, 1)


def layered(height=48, width=56, slanted=False, seed=0, grain=1.0):
    """Return two overlapping textured discs before a textured wall."""
    mattes = [disc(height, width, f * width, f * height, 0.25 * height) for f in (0.4, 0.62)]
    slopes = [(0.1 / width, -0.05 / height), (-0.08 / width, 0.06 / height), (0.03 / width, 0.1 / height)]
    return Scene(
        [
            Layer(torch.cat([texture(height, width, seed + n, grain), matte[None]]), d, slope if slanted else (0, 0))
            for n, (matte, d, slope) in enumerate(zip([*mattes, torch.ones(height, width)], (0.85, 0.52, 0.14), slopes))
        ]
    )


def run(*arguments):
    """Run a command that must succeed; return all it printed."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def refused(*arguments):
    """Run a command that must fail without a traceback; return all it printed."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code != 0, result.output
    return result.output


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def board(*results, **options):
    """Return the main table, by method, without building a site."""
    return bokehbench.tables(results, **options)["leaderboard"].set_index("method")


def assert_same_means(results, table):
    """Check the means against the leaderboard.csv that the release which stored these results made of them."""
    old = pd.read_csv(table).set_index(["dataset", "method"])
    new = bokehbench.tables(results)["leaderboard"].set_index(["dataset", "method"])
    scores = [name for name in old.columns if f"{name}_low" in old and name != "rank"]
    kept = ["status", "samples", *scores]
    pd.testing.assert_frame_equal(new[kept], old[kept], rtol=1e-5, check_like=True)


def copy_rows(source, out, scenes=20, edit=lambda line: line, **record):
    """Copy the first scenes of a packed file as another run, which stands in for hours of scoring."""
    head, *lines = map(json.loads, source.read_text().splitlines())
    head |= {"scenes": scenes} | record
    lines = [edit(line) if "lens" in line else line for line in lines[: scenes * (head["lenses"] + 1)]]
    path = out / source.parent.name / f"{slug(head['method'])}-{head['fingerprint'][:12]}.rows.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(line) + "\n" for line in (head, *lines)))
    return path


def scores(folder):
    return {run.record.method: run.table()[["scene", "lens", *METRICS]].to_csv() for run in find_runs(folder)}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.startswith(".")}


def save_tiny_dpt(folder, without=None):
    import transformers

    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "fusion_hidden_size": 16, "neck_hidden_sizes": [8] * 4}
    layout = {"num_hidden_layers": 4, "num_attention_heads": 2, "backbone_out_indices": [0, 1, 2, 3], "image_size": 64}
    network = transformers.DPTForDepthEstimation(
        transformers.DPTConfig(**sizes, **layout, initializer_range=0.2)
    ).eval()
    kept = {key: value for key, value in network.state_dict().items() if not (without and without in key)}
    network.save_pretrained(folder, state_dict=kept)
    transformers.DPTImageProcessor(size={"height": 64, "width": 64}).save_pretrained(folder)
    return folder


def weights_by_rule(model):
    """Return a state whose values depend on the tensors' names alone, so that other code can make it too."""
    state = {}
    for name, tensor in model.state_dict().items():
        values = np.random.default_rng(zlib.crc32(name.encode())).normal(size=tensor.shape)
        state[name] = torch.from_numpy(
            0.5 * values / tensor[0].numel() ** 0.5 * (1 if tensor.ndim > 1 else 0.3)
        ).float()
    return state
