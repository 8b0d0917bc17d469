import pytest
import torch

from bokehbench.base.winograd import Winograd


@pytest.mark.parametrize("size", [3, 5])
@pytest.mark.parametrize("shape", [(1, 1), (12, 24), (13, 7), (131, 97), (9, 1600)])
@torch.no_grad()
def test_winograd_matches_the_plain_convolution(size, shape):
    torch.manual_seed(0)
    layer, batch = torch.nn.Conv2d(5, 7, size, padding=size // 2), torch.rand(1, 5, *shape)
    torch.testing.assert_close(Winograd(layer).by_tiles(batch), layer(batch), atol=3e-5, rtol=0)
