"""MPI-Net and AUP-Net in the release's design. Resizing is bilinear with aligned corners, and edges repeat."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional
from torchvision.models import resnet18

from bokehbench.networks.layers import ConvUnit, channels_last, elu, in_strips, resize_by_corners

PLANES = 32
_CODE = 16  # channels, into which a plane's zone is encoded
_ENCODER = (64, 64, 128, 256, 512)  # widths, from the finest level to the coarsest
_DECODER = (16, 32, 64, 128, 256)
_MEAN, _DEVIATION = (0.485, 0.456, 0.406, 0.0), (0.229, 0.224, 0.225, 1.0)  # ImageNet's; disparity is left as it is
_STRIP_PIXELS, _HALO_PX = 100_000, 3


class _Elu(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return elu(x)


def _convolution(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1, padding_mode="replicate")


def _block(inputs: int, outputs: int) -> ConvUnit:
    return ConvUnit(_convolution(inputs, outputs), nn.BatchNorm2d(outputs), _Elu())


def _blocks(*widths: int) -> nn.Sequential:
    return nn.Sequential(*(_block(inputs, outputs) for inputs, outputs in pairwise(widths)))


def _normalised(guide: Tensor) -> Tensor:
    mean, deviation = (guide.new_tensor(values)[:, None, None] for values in (_MEAN, _DEVIATION))
    return channels_last((guide - mean) / deviation)


def zones(disparity: Tensor) -> Tensor:
    """Return each plane's pixels, [PLANES, 1, H, W], far to near. A pixel on the border of two planes is in both."""
    borders = torch.arange(PLANES + 1, device=disparity.device)[:, None, None, None] / PLANES
    return ((borders[:-1] <= disparity) & (disparity <= borders[1:])).to(disparity.dtype)


class MpiNet(nn.Module):
    """A guide is colour and disparity, [B, 4, H, W], with sides that are multiples of 32."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = resnet18()
        self.encoder.conv1 = nn.Conv2d(4, _ENCODER[0], 7, 2, 3, bias=False)
        self.encoder.fc = nn.Identity()
        for layer in self.encoder.modules():
            if isinstance(layer, nn.Conv2d):
                layer.padding_mode = "replicate"
        self.code = _block(1, _CODE)
        coarser = (*_DECODER[1:], _ENCODER[-1] + _CODE)
        skips = (0, *(width + _CODE for width in _ENCODER[:-1]))
        self.before = nn.ModuleList(map(_block, coarser, _DECODER))
        self.after = nn.ModuleList(_block(width + skip, width) for width, skip in zip(_DECODER, skips))
        self.head = _convolution(_DECODER[0], 2)

    def encode(self, guide: Tensor) -> list[Tensor]:
        """Return each level's features, the finest first."""
        encoder = self.encoder
        levels = [encoder.bn1(encoder.conv1(_normalised(guide))).relu()]
        x = encoder.maxpool(levels[0])
        for layer in (encoder.layer1, encoder.layer2, encoder.layer3, encoder.layer4):
            levels.append(x := layer(x))
        return levels

    def decode(self, features: list[Tensor], zone: Tensor) -> Tensor:
        """Turn one scene's features, and the zones of some planes, into their blend weight and alpha, [P, 2, H, W]."""
        code = self.code(channels_last(zone))

        def with_code(level: Tensor) -> list[Tensor]:
            return [level.expand(len(zone), -1, -1, -1), resize_by_corners(code, level.shape[-2:]).to(level.dtype)]

        x = torch.cat(with_code(features[-1]), 1)
        for level in reversed(range(len(_DECODER))):
            x = functional.interpolate(self.before[level](x), scale_factor=2.0)
            x = self.after[level](torch.cat([x, *with_code(features[level - 1])], 1) if level else x)
        return self.head(x).float().sigmoid()

    def start_from_imagenet(self) -> None:
        """Download ResNet-18's weights. Disparity's filters keep their random start."""
        import timm

        state = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).state_dict()
        stem = torch.cat([state["conv1.weight"], self.encoder.conv1.weight.detach()[:, 3:]], 1)
        self.encoder.load_state_dict(state | {"conv1.weight": stem})


class AupNet(nn.Module):
    """Doubles alphas [P, 1, H / 2, W / 2], by the features of one guide [1, 4, H, W]."""

    def __init__(self) -> None:
        super().__init__()
        self.guide = _blocks(4, 16, 16)
        self.alpha = _block(1, 16)
        self.low = _blocks(32, 32, 32)
        self.high = nn.Sequential(*_blocks(48, 32, 16), _convolution(16, 1))

    def encode(self, guide: Tensor) -> tuple[Tensor, Tensor]:
        """Return the features at full and at half size."""
        features = self.guide(_normalised(guide))
        return features, functional.max_pool2d(features, 2)

    def _at_half_size(self, inputs: Tensor) -> Tensor:
        pooled, alpha = inputs.split([16, 1], 1)
        return self.low(torch.cat([pooled, self.alpha(channels_last(alpha))], 1))

    def forward(self, features: Tensor, pooled: Tensor, alpha: Tensor) -> Tensor:
        features, pooled = (part.expand(len(alpha), -1, -1, -1) for part in (features, pooled))
        x = resize_by_corners(self._at_half_size(torch.cat([pooled, alpha], 1)), features.shape[-2:])
        return self.high(torch.cat([x.to(features.dtype), features], 1)).float().sigmoid()

    def in_strips(self, features: Tensor, pooled: Tensor, alpha: Tensor) -> Tensor:
        """Run `forward` for one plane, with no map of the whole picture that is wider than the features."""
        low = in_strips(self._at_half_size, torch.cat([pooled, channels_last(alpha)], 1), _HALO_PX)
        height, width = features.shape[-2:]
        step = max(8 * _HALO_PX, _STRIP_PIXELS // width)
        strips = []
        for top in range(0, height, step):
            first, stop = max(top - _HALO_PX, 0), min(top + step + _HALO_PX, height)
            places = torch.arange(first, stop, device=low.device) * ((low.shape[2] - 1) / (height - 1))
            above = places.long()
            below = (above + 1).clamp(max=low.shape[2] - 1)
            rows = torch.lerp(low[:, :, above], low[:, :, below], (places - above)[:, None])
            x = torch.cat(
                [resize_by_corners(channels_last(rows), (stop - first, width)), features[:, :, first:stop]], 1
            )
            strips.append(self.high(x)[:, :, top - first :][:, :, :step])
        return torch.cat(strips, 2).sigmoid()
