"""The two sums over a ladder's rungs, by FFT. Each is the other's adjoint.

    spread  = sum over rungs of  kernel * (share x values)
    collect = sum over rungs of  share x (kernel * values)

Autograd would keep every rung's pictures. These keep only their inputs, and go through the rungs again backwards, so
memory does not grow with the number of radii. `values` are padded by the ladder's reach, and the result is not.
"""

from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn import functional

from bokehbench.ops.ladder import Ladder, share_of, slope_of


class _Transforms:
    """For pictures of one padded size. A kernel's centre is at (reach, reach), so a blur moves the frame by that."""

    def __init__(self, padded: Tensor, ladder: Ladder) -> None:
        self.like = padded
        self.ladder = ladder
        self.reach = ladder.reach
        self.size = [next_fast_len(side, real=True) for side in padded.shape[2:]]

    def kernel(self, rung: int, normalised: bool) -> Tensor:
        weights = self.ladder.kernel(rung)
        kernel = torch.from_numpy(weights / weights.sum() if normalised else weights)
        kernel = kernel.to(self.like.dtype).to(self.like.device)
        return self.of_padded(functional.pad(kernel, (self.reach - len(kernel) // 2,) * 4))

    def blank_spectrum(self) -> Tensor:
        height, width = self.size
        return self.like.new_zeros(*self.like.shape[:2], height, width // 2 + 1, dtype=self.like.dtype.to_complex())

    def of_padded(self, picture: Tensor) -> Tensor:
        return torch.fft.rfft2(picture, self.size)

    def of_frame(self, picture: Tensor) -> Tensor:
        return self.of_padded(functional.pad(picture, (2 * self.reach, 0, 2 * self.reach, 0)))

    def to_padded(self, spectrum: Tensor) -> Tensor:
        height, width = self.like.shape[2:]
        return torch.fft.irfft2(spectrum, self.size)[..., :height, :width]

    def to_frame(self, spectrum: Tensor) -> Tensor:
        return self.to_padded(spectrum)[..., 2 * self.reach :, 2 * self.reach :]


class Spread(torch.autograd.Function):
    """`places`, [B, 1, H, W], are the sources', and so are padded too."""

    @staticmethod
    def forward(context: Any, values: Tensor, places: Tensor, ladder: Ladder) -> Tensor:
        context.save_for_backward(values, places)
        context.ladder = ladder
        fft = _Transforms(values, ladder)
        total = fft.blank_spectrum()
        for rung in ladder.rungs:
            total += fft.of_padded(values * share_of(rung, places)) * fft.kernel(rung, normalised=False)
        return fft.to_frame(total)

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        values, places = context.saved_tensors
        fft = _Transforms(values, context.ladder)
        spectrum = fft.of_frame(gradient)
        of_values = torch.zeros_like(values)
        of_places = torch.zeros_like(places)
        for rung in context.ladder.rungs:
            reached = fft.to_padded(spectrum * fft.kernel(rung, normalised=False).conj())
            of_values.addcmul_(reached, share_of(rung, places))
            of_places.addcmul_((reached * values).sum(1, keepdim=True), slope_of(rung, places))
        return of_values, of_places, None


class Collect(torch.autograd.Function):
    """`places`, [B, 1, H, W], are the output pixels'."""

    @staticmethod
    def forward(context: Any, values: Tensor, places: Tensor, ladder: Ladder) -> Tensor:
        context.save_for_backward(values, places)
        context.ladder = ladder
        fft = _Transforms(values, ladder)
        spectrum = fft.of_padded(values)
        total = values.new_zeros(*values.shape[:2], *places.shape[2:])
        for rung in ladder.rungs:
            total.addcmul_(fft.to_frame(spectrum * fft.kernel(rung, normalised=True)), share_of(rung, places))
        return total

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        values, places = context.saved_tensors
        fft = _Transforms(values, context.ladder)
        spectrum = fft.of_padded(values)
        of_spectrum = torch.zeros_like(spectrum)
        of_places = torch.zeros_like(places)
        for rung in context.ladder.rungs:
            kernel = fft.kernel(rung, normalised=True)
            if context.needs_input_grad[0]:
                of_spectrum += fft.of_frame(gradient * share_of(rung, places)) * kernel.conj()
            if context.needs_input_grad[1]:
                blurred = fft.to_frame(spectrum * kernel)
                of_places.addcmul_((blurred * gradient).sum(1, keepdim=True), slope_of(rung, places))
        return fft.to_padded(of_spectrum), of_places, None
