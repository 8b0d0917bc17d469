"""Gather: each output pixel averages a disc of its own blur radius, whatever the depth of what it takes."""

from torch import Tensor

from bokehbench.baselines.per_pixel import weighted_mean
from bokehbench.method import Render
from bokehbench.optics.blur import encode, power


class Gather:
    def prepare(self, image: Tensor, disparity: Tensor) -> Render:
        return lambda lens: encode(
            weighted_mean(power(image, lens.gamma), lens.radius_px(disparity), scatter=False), lens.gamma
        )
