"""How MPI-Net and AUP-Net learn."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bokehbench.errors import BokehError
from bokehbench.methods.catalogue import shipped_weights
from bokehbench.mpib import losses, presets
from bokehbench.mpib.backgrounds import Backgrounds, inpaint_backgrounds
from bokehbench.mpib.evidence import ALPHA, WEIGHT, Evidence
from bokehbench.mpib.inpaint import classical
from bokehbench.mpib.mpi_net import activate
from bokehbench.mpib.release import networks as release
from bokehbench.mpib.release.method import blend_weights
from bokehbench.mpib.representation import blend_weight, plane_kernels
from bokehbench.networks.layers import enlarge, halve, pad_to_multiple, resize_by_corners
from bokehbench.networks.task import Draw, Schedule, Symmetry, Task, crop
from bokehbench.networks.weights import load_network, read_header
from bokehbench.optics.band import step_edges
from bokehbench.optics.corruption import augment_disparity
from bokehbench.optics.surfaces import find_surfaces
from bokehbench.protocol.lens import Lens

_PLANES = 32
_PAPER = Schedule("train", steps=100_000, batch=8, rate=1e-4, muon=False)  # 40 epochs of 20,000 scenes


class _Example(NamedTuple):
    guide: Tensor  # [5, H, W]
    cues: Tensor  # [P, 4, H, W]
    backgrounds: Tensor  # [P, 3, H, W]
    centres: list[float]
    disparity: Tensor  # before augmentation
    truth: Tensor
    lens: Lens

    def cut(self, height: int, width: int) -> "_Example":
        """Return its top left corner of this size."""
        parts: list[Any] = [part[..., :height, :width] if isinstance(part, Tensor) else part for part in self]
        return _Example(*parts)


def _example(draw: Draw, rng: np.random.Generator, preset: str) -> _Example:
    paper = preset != "compact"  # it learns as the paper's does, from the true background
    sample = draw()
    index = int(rng.integers(len(sample.meta.lenses)))
    parts = [
        sample.image,
        sample.bokeh(index),
        sample.disparity[None],
        *(sample.layers()[-1:] if paper else []),
    ]
    stack = Symmetry.random(rng)(torch.cat(parts), (0, 3, 7) if paper else (0, 3))
    stack = pad_to_multiple(stack, 64 if preset == "paper" else 2).contiguous()
    image, disparity = stack[:3], augment_disparity(stack[6], rng, 0.3 if paper else 0.15)
    surfaces, blur = find_surfaces(disparity.numpy()), max(1.0, sample.widest_blur)
    if paper:
        backgrounds = Backgrounds([stack[7:10]], np.empty(0), np.ones(disparity.shape, bool))
    else:
        backgrounds = inpaint_backgrounds(image, surfaces, blur, int(rng.choice([1, 3])), classical)
    evidence = Evidence.gather(image, disparity, surfaces, backgrounds, blur, _PLANES, every_plane=paper)
    used = range(len(evidence.layering.used))
    cues, hidden = (torch.stack([part(n) for n in used]) for part in (evidence.cues, evidence.background))
    centres = [evidence.centre(n) for n in used]
    return _Example(evidence.guide, cues, hidden, centres, stack[6], stack[3:6], sample.meta.lenses[index])


def _alphas(cues: Tensor, output: Tensor, corrects: bool) -> Tensor:
    alphas = activate(cues[:, ALPHA, None], output, corrects)
    return torch.cat([cues[:1, ALPHA, None], alphas[1:]]) if corrects else alphas


def _errors(example: _Example, alphas: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the bokeh image and the reconstructed disparity, each less its truth."""
    kernels = plane_kernels(example.centres, _PLANES, example.lens)
    colours = torch.lerp(example.guide[:3], example.backgrounds, weights)
    bokeh = losses.render(colours, alphas, kernels, example.lens.gamma)
    return bokeh - example.truth, losses.reconstruct_disparity(alphas, example.centres) - example.disparity


def _mean(pairs: Iterator[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Return the mean loss, and the geometric mean of the squared errors: PSNR is averaged over pictures."""
    loss, error = (torch.stack(column) for column in zip(*pairs))
    return loss.mean(), error.detach().clamp(min=1e-10).log().mean().exp()


def _released_mpi_losses(model: release.MpiNet, examples: list[_Example]) -> Iterator[tuple[Tensor, Tensor]]:
    features = model.encode(torch.stack([example.guide[:4] for example in examples]))
    for index, example in enumerate(examples):
        own = [level[index, None] for level in features]
        weights, alphas = model.decode(own, release.zones(example.guide[3])).split(1, 1)
        bokeh, disparity = _errors(example, alphas, weights)
        loss = losses.shared_loss(bokeh, disparity, alphas, _PLANES, 0) + 0.1 * losses.roughness(weights)
        yield loss, bokeh.square().mean()


def _released_aup_loss(first: release.MpiNet, model: release.AupNet, example: _Example) -> tuple[Tensor, Tensor]:
    guide = example.guide[None, :4]
    full = guide.shape[2:]
    with torch.no_grad():
        small = resize_by_corners(guide, (full[0] // 2, full[1] // 2))
        first = first.to(guide.device)
        weights, low = first.decode(first.encode(small), release.zones(small[0, 3])).split(1, 1)
    alphas = model(*model.encode(guide), low)
    bokeh, disparity = _errors(example, alphas, resize_by_corners(blend_weights(weights), full))
    self_supervised = (resize_by_corners(alphas, low.shape[2:]) - low).abs().mean()
    return losses.shared_loss(bokeh, disparity, alphas, _PLANES, 0) + 0.4 * self_supervised, bokeh.square().mean()


class _PlanesTask(Task):
    def needs_layers(self) -> bool:
        return self.preset != "compact"


class MpiNetTask(_PlanesTask):
    schedules: ClassVar = {
        "paper": _PAPER,
        "wide": _PAPER,
        "compact": Schedule("train-compact", steps=2200, batch=3, rate=1e-3, muon=True, weight_decay=0.02),
    }
    differences = (
        "The encoder has ResNet-18's layout at widths 16 to 64 and starts from random weights; the decoder's widths "
        "are 48 to 16. It decodes only the planes that hold a surface, sees their analytic alpha and weight, and "
        "predicts a change to those. It learns at half size, from the classical fill rather than the true "
        "background, with Muon. The disparity loss forgives half a plane's spacing."
    )

    def build(self) -> nn.Module:
        model = presets.build_mpi_net(self.preset)
        if self.preset != "compact":
            model.start_from_imagenet()
        return model

    def batch(self, draw: Draw, size: int, rng: np.random.Generator) -> list[_Example]:
        """Frames of different shapes are cut to the part that they share, since the encoder takes one stack."""
        examples = [_example(draw, rng, self.preset) for _ in range(size)]
        height = min(example.disparity.shape[0] for example in examples)
        width = min(example.disparity.shape[1] for example in examples)
        return [example.cut(height, width) for example in examples]

    def loss(self, model: Any, batch: list[Any]) -> tuple[Tensor, Tensor]:
        examples = [_Example(*parts) for parts in batch]
        if self.preset == "paper":
            return _mean(_released_mpi_losses(model, examples))
        shrink = halve if model.corrects else nn.Identity()
        features = model.encode(shrink(torch.stack([example.guide for example in examples])))

        def one(index: int, example: _Example) -> tuple[Tensor, Tensor]:
            output = model.decode([level[index, None] for level in features], shrink(example.cues))
            output = enlarge(output.contiguous(), example.cues)
            alphas = _alphas(example.cues, output[:, :1], model.corrects)
            weights = activate(example.cues[:, WEIGHT, None], output[:, 1:], model.corrects)
            bokeh, disparity = _errors(example, alphas, weights)
            loss = losses.shared_loss(bokeh, disparity, alphas, _PLANES, model.corrects * 0.5 / _PLANES)
            return loss + 0.1 * losses.roughness(weights) * len(weights) / _PLANES, bokeh.square().mean()

        return _mean(one(*pair) for pair in enumerate(examples))


class AupNetTask(_PlanesTask):
    """MPI-Net, frozen, works at half size. AUP-Net doubles a window of its alphas around an occlusion edge."""

    schedules: ClassVar = {
        "paper": _PAPER,
        "wide": _PAPER,
        "compact": Schedule("train-compact", steps=1000, batch=3, rate=1.5e-3, muon=True, weight_decay=0.02),
    }
    differences = (
        "It also sees the plane's analytic alpha and each pixel's disparity offset from the plane, predicts a change "
        "to the enlarged output of MPI-Net, and has one layer fewer at the high resolution. It learns on 96 px "
        "windows at occlusion edges, with Muon. The disparity loss forgives half a plane's spacing, and the "
        "self-supervised loss is averaged over all 32 planes, empty ones included."
    )

    def build(self) -> nn.Module:
        path = self.weights.get("mpi-net") or shipped_weights("mpi-net")
        self.mpi_net: Any = load_network(path, "mpi-net", presets.build_mpi_net)
        if read_header(path).preset != self.preset:
            raise BokehError(f"{path} is not of the {self.preset} preset; give --weights with an mpi-net that is.")
        return presets.build_aup_net(self.preset)

    def batch(self, draw: Draw, size: int, rng: np.random.Generator) -> list[tuple[_Example, list[int]]]:
        batch = []
        for _ in range(size):
            example = _example(draw, rng, self.preset)
            shape = np.array(example.disparity.shape)
            side = min(*shape, 96 if self.preset == "compact" else 256)
            edges = np.argwhere(step_edges(example.disparity).numpy())
            centre = edges[rng.integers(len(edges))] if len(edges) else shape // 2
            top, left = (centre - side // 2).clip(0, shape - side) // 2 * 2
            batch.append((example, [int(top), int(left), int(side)]))
        return batch

    def loss(self, model: Any, batch: list[Any]) -> tuple[Tensor, Tensor]:
        if self.preset == "paper":
            return _mean(_released_aup_loss(self.mpi_net, model, _Example(*parts)) for parts, _ in batch)
        return _mean(self._loss(model, _Example(*parts), *window) for parts, window in batch)

    def _loss(self, model: Any, example: _Example, top: int, left: int, side: int) -> tuple[Tensor, Tensor]:
        corrects, first = model.corrects, self.mpi_net.to(example.guide.device)
        with torch.no_grad():
            small = halve(example.cues)
            output, weight = first.decode(first.encode(halve(example.guide[None])), small).split(1, 1)
            low = crop(_alphas(small, output, corrects), top // 2, left // 2, side // 2)
            carried, weights = (
                enlarge(output, example.cues),
                blend_weight(example.cues[:, WEIGHT, None], weight, corrects),
            )
        changing = [n for n in range(corrects, len(low)) if low[n].min() < 1 and low[n].max() > 0] or [len(low) - 1]
        features = model.encode(crop(example.guide[None], top, left, side)).expand(len(changing), -1, -1, -1)
        cues, start = (crop(part, top, left, side)[changing] for part in (example.cues, carried))
        crop(carried, top, left, side)[changing] = model(features, cues, low[changing], start)

        # Only what lies within a blur radius of the window can change it.
        reach = round(example.lens.blur * max(abs(centre - example.lens.focus) for centre in example.centres))
        y, x = max(0, top - reach), max(0, left - reach)
        around = (..., slice(y, top + side + reach), slice(x, left + side + reach))
        near = _Example(*(part[around] if isinstance(part, Tensor) else part for part in example))  # type: ignore[arg-type]
        alphas = _alphas(near.cues, carried[around], corrects)
        bokeh, disparity, alphas = (
            crop(part, top - y, left - x, side) for part in (*_errors(near, alphas, weights[around]), alphas)
        )
        loss = losses.shared_loss(bokeh, disparity, alphas, _PLANES, corrects * 0.5 / _PLANES)
        return loss + 0.4 * (halve(alphas) - low).abs().mean() * len(low) / _PLANES, bokeh.square().mean()
