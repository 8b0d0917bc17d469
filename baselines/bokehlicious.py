"""Bokehlicious (Seizinger et al., ICCV 2025), run from a user's clone of the authors' repository.

It is also a pattern for any research repository: import its network, load its checkpoint as plain tensors, and give
it the inputs that its own inference script would.
"""

import importlib
import sys
import types
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch
from torch import Tensor, nn

from bokehbench.errors import BokehError, describe
from bokehbench.networks.foreign import read_state, unwrapped
from bokehbench.networks.layers import pad_to_multiple
from bokehbench.protocol.lens import Lens
from bokehbench.protocol.method import Render

_PACKAGE = "method"  # the clone's name for its network's code
_SIZES = ("small", "large", "small_bin", "large_bin")
_WIDEST_F_NUMBER = 2.0  # at which its strength is 1. Its authors run wider lenses, such as EBB!'s f/1.8, at 1 too
_MULTIPLE, _LONGEST_PX = 4, 2000


class Bokehlicious:
    """The authors' network. It takes no depth and no focus, and chooses its own subject."""

    def __init__(self, weights: dict[str, Path], f_number: float) -> None:
        self.network = _load(weights["checkpoint"])
        self.f_number = f_number

    def prepare(self, image: Tensor, disparity: Tensor | None) -> Render:
        _, height, width = image.shape
        if max(height, width) > _LONGEST_PX:
            raise BokehError(f"it is made for pictures of up to {_LONGEST_PX} px; shrink this one, or give --size.")
        network = self.network.to(image.device)
        photo = pad_to_multiple(image[None], _MULTIPLE)
        positions = position_map(*photo.shape[2:]).to(image.device)

        @torch.no_grad()
        def render(lens: Lens) -> Tensor:
            f_number = self.f_number or (lens.f_number and max(lens.f_number, _WIDEST_F_NUMBER))
            if not f_number:
                raise BokehError("this lens has no known f-number; give one, as in bokehlicious,f_number=2.")
            strength = photo.new_tensor([_WIDEST_F_NUMBER / f_number])
            picture = network(
                source=photo,
                bokeh_strength=strength,
                pos_map=positions,
                bokeh_strength_map=strength.expand(1, 1, *photo.shape[2:]),
            )
            return picture[0, :, :height, :width].clamp(0, 1)

        return render


def position_map(height: int, width: int) -> Tensor:
    """Return each pixel's place in a unit square around the picture, [1, 2, H, W], with y pointing up."""
    across, up = (side / max(height, width) / 2 for side in (width, height))
    x = torch.linspace(0.5 - across, 0.5 + across, width)
    y = torch.linspace(0.5 + up, 0.5 - up, height)
    return torch.stack(torch.meshgrid(x, y, indexing="xy"))[None]


def _load(checkpoint: Path) -> nn.Module:
    """Load a checkpoint. Its tensors' shapes tell which size of network it is."""
    clone = next((path for path in checkpoint.absolute().parents if (path / _PACKAGE / "model.py").is_file()), None)
    if clone is None:
        raise BokehError(f"{checkpoint}: is not in a clone of Bokehlicious; put it in the clone's checkpoints folder.")
    state = read_state(checkpoint)
    with _importable(clone / _PACKAGE), torch.random.fork_rng(devices=[]):
        try:
            model, config = (importlib.import_module(f"{_PACKAGE}.{name}") for name in ("model", "config"))
        except ImportError as error:
            raise BokehError(f"{clone}: cannot be imported ({describe(error)}); install what it needs.") from error
        for size in _SIZES:
            network = model.Bokehlicious(**config.bokehlicious_size_builder(size))
            for naming in unwrapped(state):
                with suppress(RuntimeError):
                    network.load_state_dict(naming)
                    return network.eval()
    raise BokehError(f"{checkpoint}: fits none of the clone's networks ({', '.join(_SIZES)}); download it again.")


@contextmanager
def _importable(folder: Path) -> Iterator[None]:
    """Make a folder the package of its name for a while, whatever else has that name in this process."""

    def take_out() -> dict[str, types.ModuleType]:
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] == folder.name}

    others = take_out()
    sys.modules[folder.name] = types.ModuleType(folder.name)
    sys.modules[folder.name].__path__ = [str(folder)]
    try:
        yield
    finally:
        take_out()
        sys.modules.update(others)
