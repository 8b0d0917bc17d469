"""Train a small network through `bokehbench.ops` on traced scenes, and score it beside Scatter.

    bokehbench generate mini --out data/mini
    python examples/train_through_ops.py data/mini

The network sees the photo and its blur radii, and corrects the radius with which each pixel is spread.
"""

import sys
from itertools import islice

import torch
from torch import Tensor, nn

import bokehbench
from bokehbench import Lens, ops
from bokehbench.generator import TrainingStream


class LearnedRadius(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.hidden = nn.Sequential(nn.Conv2d(4, 16, 5, padding=2), nn.ReLU(), nn.Conv2d(16, 16, 5, 1, 4, 2), nn.ReLU())
        self.head = nn.Conv2d(16, 1, 1)
        nn.init.zeros_(self.head.weight)  # so it starts as Scatter
        nn.init.zeros_(self.head.bias)

    def bokeh(self, image: Tensor, radius: Tensor, gamma: Tensor | float) -> Tensor:
        """Render images [B, 3, H, W] with their signed blur radii in px, [B, H, W]."""
        change = self.head(self.hidden(torch.cat([image, radius[:, None] / 8], 1)))[:, 0]
        light = ops.scatter(image**gamma, radius * (1 + change.tanh()))
        return light.clamp(1e-6, 1) ** (1 / gamma)

    def forward(self, image: Tensor, disparity: Tensor, lens: Lens) -> Tensor:
        """Render one picture, with the arguments that `evaluate` gives."""
        return self.bokeh(image[None], lens.blur * (lens.focus - disparity[None]), lens.gamma)[0]


def main(dataset: str, steps: int = 200) -> None:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    torch.manual_seed(0)
    network = LearnedRadius().to(device)
    optimiser = torch.optim.Adam(network.parameters(), 2e-3)
    stream = TrainingStream("train-compact", lenses=16, assets="builtin", size=96, augment=False, device=device)
    for batch in islice(torch.utils.data.DataLoader(stream, batch_size=8), steps):
        blur, focus, gamma = (batch[name][:, None, None] for name in ("blur", "focus", "gamma"))
        bokeh = network.bokeh(batch["image"], blur * (focus - batch["disparity"]), gamma[..., None])
        optimiser.zero_grad()
        (bokeh - batch["bokeh"]).square().mean().log().backward()
        optimiser.step()
    rows = bokehbench.evaluate(dataset, [network, "scatter"], lpips=False, device=device)
    print(rows.groupby("method")[["psnr", "psnr_ob"]].mean().round(2))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
