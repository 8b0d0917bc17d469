import onnx
import pytest
import torch

from bokehbench import BokehError, Lens, get_method
from bokehbench.methods.catalogue import shipped_weights
from bokehbench.mpib.inpaint import classical, load_inpainter
from helpers import disc, layered, texture

IMAGE, HOLE = texture(61, 83, grain=8), disc(61, 83, 40, 30, 14) > 0
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")


class GreyLama(torch.nn.Module):
    """big-lama.pt's signature."""

    def forward(self, image, mask):
        assert image.shape[2] % 8 == 0 and image.shape[3] % 8 == 0
        return image * (1 - mask) + 0.25 * mask


def save_onnx(path, scale):
    """Write a model with the signature of lama_fp32.onnx, which is fixed at 512 px and gives 0..255."""
    text = f"""<ir_version: 8, opset_import: ["" : 17]>
    lama (float[1,3,512,512] image, float[1,1,512,512] mask) => (float[1,3,512,512] output)
    <float grey = {{0.25}}, float scale = {{{scale}}}>
    {{ gap = Sub(grey, image) change = Mul(gap, mask) filled = Add(image, change) output = Mul(filled, scale) }}"""
    onnx.save(onnx.parser.parse_model(text), path)


@pytest.mark.parametrize("name", ["lama.pt", "lama.onnx"])
def test_users_lama_file_fills_the_hole_and_nothing_else(tmp_path, name):
    torch.jit.script(GreyLama()).save(tmp_path / "lama.pt")
    save_onnx(tmp_path / "lama.onnx", 255.0)
    filled = load_inpainter(tmp_path / name)(IMAGE, HOLE)
    assert torch.equal(filled[:, ~HOLE], IMAGE[:, ~HOLE])
    assert filled[:, 24:36, 34:46].numpy() == pytest.approx(0.25, abs=0.01)
    inputs = texture(48, 56), layered().disparity_map()

    def change(method):
        own, plain = (get_method(method, weights=w).prepare(*inputs)(Lens(8, 0.1)) for w in (tmp_path / name, ()))
        return own - plain

    darkening = -change("mpib,analytic=true")
    assert darkening.min() > -0.01 and darkening.max() > 0.1
    # The networks read the fill and reshape the planes to suit it, so with them the change has either sign.
    assert change("mpib").abs().max() > 0.05


def test_file_of_another_range_or_kind_is_refused(tmp_path):
    save_onnx(tmp_path / "unit.onnx", 1.0)
    with pytest.raises(BokehError, match=r"returns 0\.\.1"):
        load_inpainter(tmp_path / "unit.onnx")(IMAGE, HOLE)
    for name in ("x.pt", "x.onnx", "x.safetensors"):
        (tmp_path / name).write_text("not a network")
        with pytest.raises(BokehError, match=f"{name}: not a"):
            load_inpainter(tmp_path / name)


def test_our_fills_ignore_what_the_hole_holds():
    for inpaint in (classical, load_inpainter(shipped_weights("inpainter"))):
        filled = inpaint(IMAGE, HOLE)
        assert torch.allclose(filled, inpaint(torch.where(HOLE, 1.0, IMAGE), HOLE), atol=1e-5)
        assert (filled - IMAGE)[:, HOLE].abs().mean() < 0.7 * (0.5 - IMAGE)[:, HOLE].abs().mean()
