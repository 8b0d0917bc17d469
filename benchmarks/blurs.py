"""Time and peak memory of `bokehbench.ops`, forwards and backwards, for 8 pictures of 512 px at blur 40."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import click
import torch
from torch import Tensor

from bokehbench import ops
from bokehbench.base.devices import hardware, pick_device, timed
from bokehbench.base.memory import release_memory
from bokehbench.ops.ladder import Ladder

BLUR, PLANES = 40, 8


def measured(work: Callable[[], Tensor], device: torch.device) -> tuple[float, float]:
    """Seconds, and the most MB above what was held before. On a CPU that is resident memory, on Linux."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        _, seconds = timed(work, device)
        return seconds, (torch.cuda.max_memory_allocated(device) - before) / 2**20
    release_memory()
    Path("/proc/self/clear_refs").write_text("5")
    before = resident_kb()
    _, seconds = timed(work, device)
    return seconds, (resident_kb() - before) / 2**10


def resident_kb() -> int:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def both_ways(blur: Callable[[Tensor, Tensor], Tensor], light: Tensor, radius: Tensor) -> Tensor:
    leaves = light.detach().requires_grad_(), radius.detach().requires_grad_()
    return torch.autograd.grad(blur(*leaves).square().mean(), leaves)[1]


def blur_lines(device: torch.device, pictures: int = 8, size: int = 512) -> Iterator[str]:
    """The same widest radius with few and with many different ones, to show what memory depends on."""
    torch.manual_seed(0)
    light = torch.rand(pictures, 3, size, size, device=device)
    ramp = torch.linspace(0, 1, size, device=device).expand(pictures, size, size)
    cases = [
        (blur, light, BLUR * disparity) for blur in (ops.scatter, ops.gather) for disparity in (ramp.round(), ramp)
    ]
    planes = torch.rand(pictures, PLANES, 4, size, size, device=device)
    cases.append((ops.composite, planes, BLUR * torch.rand(pictures, PLANES, device=device)))
    for blur, values, radius in cases:
        both_ways(blur, values, radius.clamp(min=BLUR - 1))  # plans the FFTs
        what = f"{PLANES} planes" if blur is ops.composite else f"{len(Ladder.covering(radius, ops.ROUND).rungs)} radii"
        forwards = measured(partial(blur, values, radius), device)
        both = measured(partial(both_ways, blur, values, radius), device)
        yield "ops.{}, {}: forwards {:.3f} s, {:.0f} MB; and backwards {:.3f} s, {:.0f} MB".format(
            blur.__name__, what, *forwards, *both
        )


@click.command(help=__doc__)
@click.option("--device", default="auto")
def main(device: str) -> None:
    chosen = pick_device(device)
    print(hardware(chosen))
    for line in blur_lines(chosen):
        print(line, flush=True)


if __name__ == "__main__":
    main()
