"""The option `temporal=true`: it steadies what flickers, and carries nothing to where it does not belong."""

from itertools import pairwise

import numpy as np
import pytest
import torch

from bokehbench import BokehError, Lens, get_method
from bokehbench.baselines.temporal.camera import Camera
from bokehbench.baselines.temporal.light import steadied_light
from bokehbench.baselines.temporal.maps import steadied_maps
from bokehbench.generator import Layer, Scene, trace
from bokehbench.optics.motion import Motion, estimate_motion
from helpers import disc, psnr, texture

T, H, W = 9, 64, 96
FAR, NEAR = 0.1, 0.9


def scenes(seed=0):
    """Return a post that crosses a wall by 3 px a frame, as a camera that slides sideways sees it."""
    wall, post = texture(H, W, seed, grain=3), texture(H, W, seed + 1, grain=3)
    cover = (abs(torch.arange(W) - 30) < 12).float().expand(1, H, W)
    return [Scene([Layer(torch.cat([post, cover]).roll(3 * t, -1), NEAR), Layer(wall, FAR)]) for t in range(T)]


def clip_of(scenes):
    return torch.stack([trace(s, Lens(0, 0)) for s in scenes]), torch.stack([s.disparity_map() for s in scenes])


def forward(frames):
    return [estimate_motion(*pair)[0] for pair in pairwise(frames)]


def test_a_flickering_map_is_steadied_with_its_moving_edges_in_place_and_a_steady_one_is_left():
    frames, maps = clip_of(scenes())
    signs = torch.tensor([1.0, -1.0] * T)[:T, None, None]
    wavering = maps * (1 + 0.03 * signs) + 0.03 * signs * torch.linspace(-1, 1, W)
    steadied = steadied_maps(wavering, forward(frames))
    assert (steadied - maps).square().mean() < 0.15 * (wavering - maps).square().mean()
    assert (steadied - maps).abs().max() < 0.04
    assert torch.equal(steadied_maps(maps, forward(frames)), maps)


def test_a_moving_lamps_light_is_steadied_and_stays_in_its_own_pixels():
    lamps = torch.stack([disc(H, W, 20 + 4 * t, 30, 2).expand(3, -1, -1) for t in range(T)])
    excess = lamps * torch.tensor([14.0, 6.0] * T)[:T, None, None, None]
    ahead, back = (
        [Motion(torch.tensor([step, 0.0])[:, None, None].expand(2, H, W), torch.ones(H, W, dtype=bool))] * (T - 1)
        for step in (4, -4)
    )
    steadied = steadied_light(excess.clone(), ahead, back)
    assert torch.equal(steadied > 0, lamps > 0)
    power = (steadied.sum((1, 2, 3)) / lamps.sum((1, 2, 3))).numpy()
    assert (np.abs(np.diff(power)).max() < 1.5, power.mean()) == (True, pytest.approx(10.4, abs=0.5))


def test_parallax_takes_the_hidden_wall_from_other_frames():
    clip, lenses = scenes(), [Lens(8, FAR)] * T
    frames, maps = clip_of(clip)
    truth = trace(clip[4], lenses[4])
    alone = get_method("parallax,network=false")(frames[4], maps[4], lenses[4])
    together = get_method("parallax,network=false,temporal=true")(frames, maps, lenses)
    assert psnr(together[4], truth) > psnr(alone, truth) + 2


def test_parallax_takes_what_lies_outside_the_frame_from_other_frames():
    wall = texture(H, W + 64, 0, grain=3)
    wall[..., W + 32 :] = 1
    frames, maps = torch.stack([wall[..., 20 + 3 * t :][..., :W] for t in range(T)]), torch.full((T, H, W), FAR)
    lens = Lens(8, NEAR)
    truth = trace(Scene([Layer(wall, FAR)]), lens)[..., 32 : 32 + W]
    alone = get_method("parallax,network=false")(frames[4], maps[4], lens)
    together = get_method("parallax,network=false,temporal=true")(frames, maps, [lens] * T)
    assert psnr(together[4][..., -6:], truth[..., -6:]) > psnr(alone[..., -6:], truth[..., -6:]) + 10


def test_a_plain_thing_that_slides_behind_a_post_is_not_taken_for_still():
    wall, post = texture(H, 2 * W, 0, grain=3), (abs(torch.arange(2 * W) - 60) < 6).float().expand(4, H, -1)
    block = torch.zeros(4, H, 2 * W)
    block[::3, 20:44, 30:70] = 1
    clip = [Scene([Layer(post, NEAR), Layer(block.roll(3 * t, -1), 0.5), Layer(wall, FAR)]) for t in range(T)]
    frames, maps = clip_of(clip)
    is_still = torch.from_numpy(Camera.of(frames, maps, forward(frames)).stillness.is_still)
    assert not is_still[abs(maps - 0.5) < 0.01].any()
    assert is_still[maps < FAR + 0.01].float().mean() > 0.9


def test_nothing_is_carried_across_a_cut():
    shots = [[part[:5] for part in clip_of(scenes(seed=seed))] for seed in (0, 5)]
    shots[1][1] = 0.7 * shots[1][1]
    method, lens = get_method("parallax,network=false,temporal=true"), Lens(8, FAR)
    joined = method(*(torch.cat(parts) for parts in zip(*shots)), [lens] * 10)
    assert torch.equal(joined, torch.cat([method(*shot, [lens] * 5) for shot in shots]))


def test_it_is_a_video_method_that_leaves_a_still_as_it_was():
    frames, maps = clip_of(scenes()[:2])
    method, lens = get_method("scatter,highlights=true,temporal=true"), Lens(6, NEAR)
    assert (method.card.video, get_method("scatter").card.video) == (True, False)
    still = get_method("scatter,highlights=true")(frames[0], maps[0], lens)
    assert torch.equal(method(frames[0], maps[0], lens), still)
    with pytest.raises(BokehError, match="a lens for each of the clip's 2 frames"):
        method(frames, maps, [lens])
