"""The sums behind every blur, and their gradients. With w(r, d) for a disc's weight at the offset d:

    spread(values)[q]  = sum over p of  w(radius[p], q - p) values[p]
    collect(values)[p] = sum over q of  w(radius[p], q - p) values[q]

Each is the other's adjoint, so one pair of kernels serves both directions: `cpu.py` has a pair, and so has `cuda.py`.
`collect` can also return its *slopes*, the derivatives of its result by the radius. The kernels see black beyond a
picture. The frame's edge is repeated here, by padding the values by `reach`, which is as far as the largest disc goes.
So the pixels q outnumber the pixels p by `shift` on each side, which is `reach` or its negative.
"""

import math
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from bokehbench.base.devices import CPU
from bokehbench.base.triton_trial import say_once, triton_fault
from bokehbench.errors import BokehError
from bokehbench.ops import cpu, fourier
from bokehbench.ops.discs import Disc, Plans, plans_for
from bokehbench.protocol import aperture
from bokehbench.protocol.lens import check_radius

BLUR_KERNELS = "bokehbench.ops.cuda"


def choose_kernels(device: torch.device) -> tuple[ModuleType, torch.device]:
    """Return the kernels for tensors on this device, and the device on which they run.

    The GPU's `spread` adds in no fixed order, so the CPU's runs when torch is asked to be deterministic.
    """
    if device.type != "cuda" or torch.are_deterministic_algorithms_enabled():
        return cpu, CPU
    fault = triton_fault(BLUR_KERNELS, device)
    if fault:
        say_once(f"the CUDA blurs cannot run ({fault}), so the CPU blurs")
        return cpu, CPU
    return import_module(BLUR_KERNELS), device


@dataclass(frozen=True)
class Blur:
    """One blur of values [B, C, H, W]. If it `spreads`, each radius is a source pixel's, and otherwise an output's."""

    spreads: bool
    disc: Disc
    kernels: ModuleType
    radius: Tensor  # padded if the blur spreads, and negated if it does not
    plans: Plans
    reach: int

    @classmethod
    def of(cls, radius: Tensor, spreads: bool, disc: Disc, kernels: ModuleType, is_uniform: bool = False) -> Self:
        """Plan the sums for these radii.

        With `is_uniform`, each picture has one radius throughout, and the caller only collects.
        """
        largest = float(radius.abs().max())
        if not math.isfinite(largest):
            raise BokehError(f"a radius is {largest}; give finite ones.")
        check_radius(largest * aperture.reach(disc.aperture))
        plans = plans_for(disc, largest, kernels.PHASES, str(radius.dtype).removeprefix("torch."))
        reach = int(plans.reaches[int(largest) * plans.turns * plans.phases])
        # A lamp becomes a ball of the aperture's shape if each output pixel looks through that shape turned over.
        radius = _padded(radius, reach) if spreads else -radius
        if is_uniform and kernels is cpu and reach >= fourier.LEAST_REACH_PX:
            kernels = fourier
        return cls(spreads, disc, kernels, radius.contiguous(), plans, reach)

    def apply(self, values: Tensor) -> Tensor:
        padded = _padded(values, self.reach)
        return self._spread(padded) if self.spreads else self._collect(padded, with_slopes=False)[0]

    def gradients(
        self, gradient: Tensor, values: Tensor, for_values: bool, for_radius: bool
    ) -> tuple[Tensor | None, Tensor | None]:
        """Return the gradients of the values and of the radius, given the gradient of the result."""
        of_values = of_radius = None
        if self.spreads:
            sums, slopes = self._collect(gradient.contiguous(), for_radius)
            if for_values:
                of_values = _unpadded(sums, values, self.reach)
            if for_radius:
                of_radius = _unpadded(slopes, values, self.reach).mul_(values).sum(1)
        else:
            if for_values:
                of_values = _unpadded(self._spread(gradient.contiguous()), values, self.reach)
            if for_radius:
                of_radius = self._collect(_padded(values, self.reach), with_slopes=True)[1].mul_(gradient).sum(1).neg_()
        return of_values, of_radius

    @property
    def _shift(self) -> int:
        return -self.reach if self.spreads else self.reach

    def _spread(self, values: Tensor) -> Tensor:
        return self.kernels.spread(values, self.radius, self.disc, self.plans, self.reach, self._shift)

    def _collect(self, values: Tensor, with_slopes: bool) -> tuple[Tensor, Tensor]:
        return self.kernels.collect(values, self.radius, self.disc, self.plans, self.reach, self._shift, with_slopes)


def _padded(values: Tensor, reach: int) -> Tensor:
    return functional.pad(values.contiguous(), (reach,) * 4, mode="replicate").contiguous()


def _unpadded(gradient: Tensor, values: Tensor, reach: int) -> Tensor:
    """Return the adjoint of `_padded`, in which each pixel of the edge gets what fell on its copies."""
    return torch.ops.aten.replication_pad2d_backward(gradient, values.contiguous(), (reach,) * 4).contiguous()
