import torch

from bokehbench.networks.layers import _shuffled, _unshuffled, channels_last


def test_shuffles_with_one_copy_are_torchs_own():
    batch = torch.rand(2, 12, 6, 10, generator=torch.Generator().manual_seed(0))
    assert torch.equal(_unshuffled(batch), torch.pixel_unshuffle(batch, 2))
    assert torch.equal(_shuffled(channels_last(batch)), torch.pixel_shuffle(batch, 2))
