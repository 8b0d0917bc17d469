"""A built-in method on a whole clip. Each shot between two cuts is steadied alone."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from bokehbench.base.devices import thread_map
from bokehbench.base.switches import exact_float32
from bokehbench.baselines.assembled import Assembled
from bokehbench.baselines.temporal.camera import Camera
from bokehbench.baselines.temporal.light import steadied_light
from bokehbench.baselines.temporal.maps import steadied_maps
from bokehbench.errors import BokehError
from bokehbench.optics.motion import Motion, estimate_motion, is_cut
from bokehbench.protocol.lens import Lens
from bokehbench.protocol.method import check_inputs


class _Frame(NamedTuple):
    """What is rendered for one frame, and by which method."""

    method: Assembled
    image: Tensor
    disparity: Tensor | None
    excess: Tensor | None


@dataclass(frozen=True)
class Temporal:
    """A core with the method `in_shot` is given all frames of the shot, and returns a core for each."""

    still: Assembled

    def prepare(self, frames: Tensor, maps: Tensor | None) -> Callable[[Sequence[Lens]], Tensor]:
        return self.prepare_with_excess(frames, maps, None)

    @torch.no_grad()
    def prepare_with_excess(
        self, frames: Tensor, maps: Tensor | None, excess: Tensor | None
    ) -> Callable[[Sequence[Lens]], Tensor]:
        if frames.ndim != 4 or (maps is not None and len(maps) != len(frames)):
            raise BokehError("with temporal=true, give frames [T, 3, H, W] and their disparity maps [T, H, W].")
        for t, frame in enumerate(frames):
            check_inputs(frame, None if maps is None else maps[t])
        device = frames.device
        frames = frames.detach().float().cpu()
        maps, excess = (None if part is None else part.detach().float().cpu() for part in (maps, excess))
        motions = thread_map(lambda pair: estimate_motion(*pair), pairwise(frames))
        cuts = [t + 1 for t, (forward, _) in enumerate(motions) if is_cut(frames[t], frames[t + 1], forward)]
        ready = list[_Frame]()
        for start, stop in pairwise([0, *cuts, len(frames)]):
            own_maps, own_excess = (None if part is None else part[start:stop] for part in (maps, excess))
            ready += self._shot(frames[start:stop], own_maps, own_excess, motions[start : stop - 1], device)

        def render(lenses: Sequence[Lens]) -> Tensor:
            if isinstance(lenses, Lens) or len(lenses) != len(ready):
                raise BokehError(f"give a lens for each of the clip's {len(ready)} frames.")
            pictures = torch.empty(frames.shape, device=device)
            for picture, (method, *parts), lens in zip(pictures, ready, lenses):
                picture[:] = method.prepare_with_excess(*(_on(part, device) for part in parts))(lens)
            return pictures

        return render

    def _shot(
        self,
        frames: Tensor,
        maps: Tensor | None,
        excess: Tensor | None,
        motions: Sequence[tuple[Motion, Motion]],
        device: torch.device,
    ) -> Iterator[_Frame]:
        methods = [self.still] * len(frames)
        if motions:
            forward, backward = zip(*motions)
            if excess is None and self.still.recovery:
                with exact_float32():
                    found = [self.still.recovery.excess(frame.to(device)).cpu() for frame in frames]
                excess = steadied_light(torch.stack(found), forward, backward)
            if maps is not None:
                maps = steadied_maps(maps, forward)
                if hasattr(self.still.core, "in_shot"):
                    cores = self.still.core.in_shot(frames, maps, Camera.of(frames, maps, forward))
                    methods = [replace(self.still, core=core) for core in cores]
        for t, method in enumerate(methods):
            yield _Frame(method, frames[t], None if maps is None else maps[t], None if excess is None else excess[t])


def _on(part: Tensor | None, device: torch.device) -> Tensor:
    return part if part is None else part.to(device)  # type: ignore[return-value]
