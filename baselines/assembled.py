"""A built-in method as users get it: its inputs checked, and the steps that its options ask for put before it."""

from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Self

import torch
from torch import Tensor

from bokehbench.base.switches import exact_float32
from bokehbench.baselines.highlights.recovery import Recovery, prepare_with_excess
from bokehbench.catalogue import RECOVERY, STEPS
from bokehbench.lens import Lens
from bokehbench.method import Card, Method, Render, check_aperture, check_inputs
from bokehbench.variant import Variant


@dataclass(frozen=True)
class Assembled:
    core: Method
    card: Card
    recovery: Recovery | None = None

    @classmethod
    def of(cls, variant: Variant, paths: dict[str, Path]) -> Self:
        spec = variant.spec
        make = resolve_name(spec.target)
        options = {key: variant.options[key] for key in spec.options}
        own = {file: path for file, path in paths.items() if file not in [step.name for step in STEPS]}
        return cls(
            core=make(own, **options) if spec.networks else make(**options),
            card=variant.card,
            recovery=Recovery(paths[RECOVERY.name]) if RECOVERY.name in paths else None,
        )

    @torch.no_grad()
    def prepare(self, image: Tensor, disparity: Tensor) -> Render:
        check_inputs(image, disparity)
        image = image.detach().float().clamp(0, 1).contiguous()
        disparity = disparity.detach().to(image).clamp(0, 1).contiguous()
        extremes = torch.stack(disparity.aminmax())
        with exact_float32():
            excess = self.recovery.excess(image) if self.recovery else None
            blurred = prepare_with_excess(self.core, image, disparity, excess)

        @torch.no_grad()
        def render(lens: Lens) -> Tensor:
            check_aperture(self.card, lens)
            if lens.radius_px(extremes).max() <= 1e-4:
                return image.clone()
            with exact_float32():
                return blurred(lens).to(image.device)

        return render
