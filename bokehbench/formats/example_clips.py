"""A user's own clips, which `Example.clip` makes."""

import hashlib
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bokehbench.base.hashes import digest
from bokehbench.errors import BokehError
from bokehbench.formats.examples import Example
from bokehbench.formats.samples import Meta
from bokehbench.images import arrays
from bokehbench.protocol.lens import Lens

MOST_FRAMES = 1000
_MUCH_BETTER, _NOISE = 0.5, 0.004  # of the mean difference between a frame and the next one, pulled back along the flow
_SLIPS = {
    "points backward; give the motion of each frame's pixels into the next frame": lambda flow: -flow,
    "has y before x; give x first": lambda flow: flow.flip(0),
    "has y pointing up; negate y, since rows count downward": lambda flow: torch.stack([flow[0], -flow[1]]),
    "has x pointing left; negate x": lambda flow: torch.stack([-flow[0], flow[1]]),
}


class Motion(NamedTuple):
    flow: Tensor  # [2, H, W]
    visible: Tensor  # [H, W]


class ClipExample(Example):
    """An example that is a clip. Its `image` and `disparity` hold every frame along a first axis."""

    def __init__(
        self, frames: Any, disparity: Any, lenses: Lens | Iterable[Lens], truths: Any, flow: Any, visible: Any
    ) -> None:
        frames = _listed(frames, "the frames")
        if not 2 <= len(frames) <= MOST_FRAMES:
            raise BokehError(f"there are {len(frames)} frames; give a clip of 2 to {MOST_FRAMES}.")
        lenses = [lenses] * len(frames) if isinstance(lenses, Lens) else lenses
        others = {"disparity maps": disparity, "lenses": lenses, "truths": truths}
        columns = [_listed(things, f"the {name}", len(frames), "one for each frame") for name, things in others.items()]
        self._frames = [_frame(t, *parts) for t, parts in enumerate(zip(frames, *columns))]
        if len({frame._disparity.shape for frame in self._frames}) > 1:
            raise BokehError("the frames differ in size; give them all one size.")
        own_lenses = tuple(frame.lenses[0] for frame in self._frames)
        self._meta = Meta(lenses=own_lenses, focus_layers=(-1,) * len(frames), planes=(), assets=())
        self._truths = [frame._truths[0] for frame in self._frames]
        self._layers = []
        self._motions = self._checked_motions(flow, visible)

    def _checked_motions(self, flow: Any, visible: Any) -> list[Motion]:
        if (flow is None) != (visible is None):
            raise BokehError("give `flow` and `visible` together. To count every pixel, give ones for `visible`.")
        if flow is None:
            return []
        count, remedy = len(self._frames) - 1, "one for each frame but the last"
        pairs = zip(_listed(flow, "the flows", count, remedy), _listed(visible, "the `visible` masks", count, remedy))
        motions = [_motion(t, *pair, self._frames[0]._disparity.shape) for t, pair in enumerate(pairs)]
        t = max(range(count), key=lambda t: motions[t].flow.abs().mean().item())
        _check_direction(self._frames[t].image, self._frames[t + 1].image, motions[t])
        return motions

    def __repr__(self) -> str:
        height, width = self._frames[0]._disparity.shape
        return f"Example.clip({width} x {height} px, frames={len(self._frames)}, {'' if self._motions else 'no '}flow)"

    @property
    def image(self) -> Tensor:
        return torch.stack([frame.image for frame in self._frames])

    @property
    def disparity(self) -> Tensor:
        return torch.stack([frame._disparity for frame in self._frames])

    @property
    def _form(self) -> str:
        return "frames with flow" if self._motions else "frames without flow"

    @cached_property
    def _content(self) -> str:
        motions = hashlib.sha256()
        for motion in self._motions:
            for part in motion:
                motions.update(part.numpy().data)
        return digest([frame._content for frame in self._frames], motions.hexdigest())


def _listed(things: Any, what: str, count: int | None = None, remedy: str = "") -> list[Any]:
    if not isinstance(things, Iterable) or isinstance(things, str | dict) or getattr(things, "ndim", 3) < 3:
        raise BokehError(f"{what} are not a list; give a list, or an array whose first axis counts the frames.")
    listed = list(things)
    if count not in (None, len(listed)):
        raise BokehError(f"{what} number {len(listed)}; give {count}, {remedy}.")
    return listed


def _frame(t: int, image: Any, disparity: Any, lens: Lens, truth: Any) -> Example:
    try:
        return Example(image, disparity, [lens], [truth])
    except BokehError as error:
        raise BokehError(f"frame {t}: {error}") from error


def _motion(t: int, flow: Any, visible: Any, shape: tuple[int, ...]) -> Motion:
    """Return a flow and its mask. A surface that leaves the frame is not visible, whatever the user's mask says."""
    flow = arrays.as_tensor(flow, f"flow {t}").cpu()
    visible = arrays.as_tensor(visible, f"visible {t}").cpu()
    if flow.shape == (*shape, 2):
        flow = flow.permute(2, 0, 1)
    if flow.shape != (2, *shape) or visible.shape != shape:
        raise BokehError(
            f"flow {t} has the shape {list(flow.shape)} and its mask {list(visible.shape)}; "
            f"give {[2, *shape]} and {list(shape)}."
        )
    visible = visible.float() > 0.5
    if not flow[:, visible].isfinite().all():
        raise BokehError(f"flow {t} holds NaN or infinity where it is visible; give finite values in px.")
    flow = flow.float().nan_to_num(0, 0, 0).contiguous()
    visible = (visible & (_ends(flow).abs() <= 1).all(-1)).contiguous()
    if not visible.any():
        raise BokehError(f"nothing of frame {t} is visible in the next one; if that is a cut, make two clips.")
    return Motion(flow, visible)


def _ends(flow: Tensor) -> Tensor:
    """Return where each pixel goes, `[H, W, 2]`, with the outermost pixels at -1 and 1."""
    _, height, width = flow.shape
    y, x = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
    return torch.stack([(x + flow[0]) / (width - 1), (y + flow[1]) / (height - 1)], -1) * 2 - 1


def _check_direction(image: Tensor, next_image: Tensor, motion: Motion) -> None:
    """Refuse a flow that fits the frames much better with other signs or order, since tools disagree on those."""

    def misfit(flow: Tensor) -> float:
        back = torch.nn.functional.grid_sample(next_image[None], _ends(flow)[None], "bilinear", "border", True)[0]
        return float((back - image).abs()[:, motion.visible].mean())

    misfits = {cause: misfit(undo(motion.flow)) for cause, undo in _SLIPS.items()}
    cause = min(misfits, key=misfits.__getitem__)
    if misfits[cause] + _NOISE < _MUCH_BETTER * misfit(motion.flow):
        raise BokehError(f"the flow does not match the frames. It seems that it {cause}.")
