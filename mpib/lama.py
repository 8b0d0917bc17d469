"""An inpainting network of LaMa's design (Suvorov et al. 2022): residual blocks of Fourier convolutions."""

import torch
from torch import Tensor, nn

from bokehbench.mpib.fill import push_pull
from bokehbench.networks.layers import channels_last, conv_unit


def _mirrored(inputs: int, outputs: int, size: int = 3, stride: int = 1, bias: bool = False) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=bias, padding_mode="reflect")


def _norm(width: int) -> nn.Sequential:
    return nn.Sequential(nn.BatchNorm2d(width), nn.ReLU(inplace=True))


class _Spectral(nn.Module):
    """A 1 x 1 convolution of the spectrum, which sees the whole picture at once."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.narrow, self.mix = conv_unit(width, width // 2, 1), conv_unit(width, width, 1)
        self.widen = nn.Conv2d(width // 2, width, 1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        v = self.narrow(x)
        spectrum = torch.view_as_real(torch.fft.rfft2(v.float(), norm="ortho")).movedim(-1, 2).flatten(1, 2)
        mixed = self.mix(spectrum).float().unflatten(1, (-1, 2)).movedim(2, -1).contiguous()
        return self.widen(v + torch.fft.irfft2(torch.view_as_complex(mixed), v.shape[-2:], norm="ortho"))


class _FourierConvolution(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.local = width // 4
        self.to_local, self.to_global = (
            _mirrored(width, self.local),
            _mirrored(self.local, width - self.local),
        )
        self.spectral, self.norm = _Spectral(width - self.local), _norm(width)

    def forward(self, x: Tensor) -> Tensor:
        wide = self.to_global(x[:, : self.local]) + self.spectral(x[:, self.local :])
        return self.norm(torch.cat([self.to_local(x), wide], 1))


class Lama(nn.Module):
    """This network fills an image [B, 3, H, W] where its mask [B, 1, H, W] is 1. The sides are multiples of 8.

    With `corrects`, it starts from the classical fill and predicts a change to that.
    """

    def __init__(self, width: int, blocks: int, corrects: bool) -> None:
        super().__init__()
        self.corrects = corrects
        self.down = nn.Sequential(_mirrored(4, width, 7), _norm(width))
        self.up = nn.Sequential()
        for n in (1, 2, 4):
            self.down.extend([_mirrored(n * width, 2 * n * width, stride=2), _norm(2 * n * width)])
            self.up.extend([nn.ConvTranspose2d(8 // n * width, 4 // n * width, 3, 2, 1, 1), _norm(4 // n * width)])
        self.blocks = nn.ModuleList(
            nn.Sequential(_FourierConvolution(8 * width), _FourierConvolution(8 * width)) for _ in range(blocks)
        )
        self.head = _mirrored(width, 3, 7, bias=True)
        if corrects:
            for parameter in self.head.parameters():
                nn.init.zeros_(parameter)

    def forward(self, image: Tensor, mask: Tensor) -> Tensor:
        return torch.lerp(image, self.repaint(image, mask), mask)

    def repaint(self, image: Tensor, mask: Tensor) -> Tensor:
        """Return the network's own picture, outside the hole too."""
        start = push_pull(image, 1 - mask) if self.corrects else image * (1 - mask)
        x = self.down(channels_last(torch.cat([start, mask], 1)))
        for block in self.blocks:
            x = x + block(x)
        x = self.head(self.up(x)).float()
        return (start + 0.1 * x).clamp(0, 1) if self.corrects else x.sigmoid()


def build(preset: str) -> Lama:
    return Lama(64, 9, corrects=False) if preset == "paper" else Lama(8, 3, corrects=True)
