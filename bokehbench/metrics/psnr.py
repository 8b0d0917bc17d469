"""PSNR over RGB, with a peak of 1."""

import math
from collections.abc import Callable

from torch import Tensor

CAP_DB = 100.0


def against(truth: Tensor) -> Callable[[Tensor], Tensor]:
    return lambda prediction: (prediction - truth).square_().mean(0)


def finish(squared_error: float) -> float:
    return min(CAP_DB, -10 * math.log10(max(squared_error, 1e-20)))
