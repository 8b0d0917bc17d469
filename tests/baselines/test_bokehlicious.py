import sys

import pytest
import torch

from bokehbench import BokehError, Lens, get_method
from bokehbench.baselines.bokehlicious import position_map
from bokehbench.formats.results import find_runs
from helpers import refused, run, texture

MODEL = """
import torch

class Bokehlicious(torch.nn.Module):
    def __init__(self, width):
        super().__init__()
        self.in_stage_2 = torch.nn.Conv2d(1, width, 1)

    def forward(self, source, bokeh_strength, pos_map, bokeh_strength_map):
        assert source.shape[2] % 4 == source.shape[3] % 4 == 0 and not self.training
        assert bokeh_strength.shape == (1,) and pos_map.shape == (1, 2, *source.shape[2:])
        return source * bokeh_strength_map * self.in_stage_2.out_channels / 2
"""


@pytest.fixture
def clone(tmp_path):
    """Make a clone that is laid out as the authors' is, with a network of ours that shows its inputs."""
    for folder in ("method", "checkpoints"):
        (tmp_path / "clone" / folder).mkdir(parents=True)
    (tmp_path / "clone/method/model.py").write_text(MODEL)
    (tmp_path / "clone/method/config.py").write_text(
        "def bokehlicious_size_builder(size):\n    return {'width': 2 if size == 'large' else 1}\n"
    )
    state = {"in_stage_2.weight": torch.ones(2, 1, 1, 1), "in_stage_2.bias": torch.ones(2)}
    torch.save(state, tmp_path / "clone/checkpoints/any.pt")
    return tmp_path / "clone"


def test_position_map_is_what_the_authors_code_gave():
    assert position_map(4, 8)[0, :, [0, -1], [0, -1]].tolist() == [[0, 1], [0.75, 0.25]]


def test_network_is_found_by_its_shapes_and_gets_the_f_number(clone):
    image, method = texture(17, 22), get_method("bokehlicious", weights=clone)
    assert torch.allclose(method(image, None, Lens(9, 0.5, f_number=8)), image / 4)
    assert "method" not in sys.modules
    with pytest.raises(BokehError, match="no known f-number"):
        method(image, None, Lens(9, 0.5))


def test_ebbs_f_1_8_gets_strength_1_as_its_authors_give(clone):
    image, lens = texture(16, 16) / 2, Lens(9, 0.5, f_number=1.8)
    assert torch.allclose(get_method("bokehlicious", weights=clone)(image, None, lens), image)
    assert torch.allclose(get_method("bokehlicious", weights=clone, f_number=1.6)(image, None, lens), 1.25 * image)


def test_it_is_scored_by_name_with_no_dagger_and_its_checkpoints_hash(clone, data, tmp_path):
    job = "score", data, "--method", "bokehlicious", "--disparity", "none", "--scenes", 1, "--no-lpips"
    assert "lacks the authors' checkpoint" in refused(*job, "--out", tmp_path / "r")
    printed = run(*job, "--weights", clone, "--out", tmp_path / "r")
    (found,) = find_runs(tmp_path / "r")
    assert found.record.method == f"bokehlicious,checkpoint={found.record.weights['checkpoint'][:8]}"
    assert "†" not in printed


def test_checkpoint_outside_a_clone_is_refused(clone, tmp_path):
    with pytest.raises(BokehError, match="not in a clone"):
        get_method("bokehlicious", weights=(clone / "checkpoints/any.pt").rename(tmp_path / "any.pt"))
