import pandas as pd
import pytest
import torch

from bokehbench import Dataset, evaluate, images
from bokehbench.errors import BokehError
from bokehbench.formats.samples import Sample
from bokehbench.generator import TrainingStream
from bokehbench.generator.maker import scene_maker
from bokehbench.generator.recipes import load_recipe
from bokehbench.harness.inputs import choose_track
from bokehbench.leaderboard.boards import load_boards
from bokehbench.leaderboard.views import breakdown_columns
from bokehbench.photos import depth
from bokehbench.protocol.tracks import Track
from helpers import run

BLURRED = choose_track(given="blurred")


def test_source_has_the_least_blur_and_the_sharp_picture_takes_its_place(data):
    dataset = Dataset(data)
    for scene in (0, 3):
        whole, sample = dataset[scene], BLURRED.sample(dataset, scene)
        assert torch.equal(sample.image, whole.bokeh(scene))
        assert torch.equal(sample.bokeh(scene), whole.image)
        assert torch.equal(sample.band(9), whole.band(9) | whole.band(scene))
        assert {lens.source for lens in sample.lenses} == {whole.lenses[scene]}
        assert [lens.blur == 0 for lens in sample.lenses] == [number == scene for number in range(16)]
        assert [sample.job(number) for number in (scene, scene + 4, 5)] == ["sharp", "aperture", "focus"]
    assert dataset[0].lenses[0].source is None
    assert Track.parse(BLURRED.name) == Track("clean", given="blurred")


@pytest.mark.parametrize(
    "track",
    [{}, {"size": 32}, {"corrupt": "blur:2"}, {"disparity": "estimated"}, {"disparity": "none", "size": 48}],
    ids=str,
)
def test_nothing_of_the_sharp_picture_reaches_a_method(data, track, monkeypatch, tmp_path):
    """With another sharp picture in its place, a spy and an export get the very same."""
    monkeypatch.setattr(depth.DepthModel, "__call__", lambda self, image, file, device: image.mean(0))
    flags = [word for key, value in track.items() for word in (f"--{key}", value)]
    given = []
    for attempt in ("true", "swapped"):
        monkeypatch.setenv("BOKEHBENCH_CACHE", str(tmp_path / attempt))
        seen = []

        def spy(image, disparity, lens, seen=seen):
            seen.append((image.tolist(), disparity.tolist(), repr(lens)))
            return image

        evaluate(data, lambda image, *_: image, scenes=1, lpips=False, **track)  # caches the sharp picture's map
        evaluate(data, spy, scenes=1, lpips=False, input="blurred", **track)
        out = tmp_path / attempt / "export"
        run("export", data, "--scenes", 1, "--input", "blurred", *flags, "--out", out)
        given.append((seen, {path.relative_to(out): path.read_bytes() for path in out.rglob("*.*") if path.is_file()}))
        monkeypatch.setattr(Sample, "image", property(lambda self: 1 - self._decode("image.png")))
    assert given[0] == given[1]
    assert sum("Lens(blur=0.0" in lens for _, depths, lens in given[0][0] if len(depths) < 128) == 1


def test_exported_pictures_score_as_the_method_and_tables_part_the_jobs(data, tmp_path):
    track = "--input", "blurred", "--scenes", 2
    run("export", data, *track, "--out", tmp_path / "in")
    lenses = pd.read_csv(tmp_path / "in/lenses.csv", dtype={"id": str})
    assert set(lenses.source_blur) == {lenses.blur[1]}
    for line in lenses.itertuples():
        images.save_image(images.read_photo(tmp_path / "in" / line.image), tmp_path / "same" / f"{line.id}.png")
    for what in (("--predictions", tmp_path / "same"), ("--method", "identity", "scatter,sharpen=true")):
        run("score", data, *track, "--no-lpips", "--out", tmp_path / "r", *what)
    (board,) = load_boards([tmp_path / "r"])
    names = ["identity", "same", "scatter,sharpen=true"]
    columns = breakdown_columns(board, "job", names)
    assert [column.head for column in columns] == ["Deblurring", "Another aperture", "Another focus"]
    assert all(column.cells[0].text == column.cells[1].text for column in columns)
    assert float(columns[0].cells[2].text) > float(columns[0].cells[0].text)


def test_stream_gives_a_source_through_another_lens_of_the_scene():
    first, second = TrainingStream("mini", size=32, scenes=1, lenses=2, source=True, device="cpu")
    assert torch.equal(first["source"], second["bokeh"])
    assert (first["source_blur"], first["source_focus"]) == (second["blur"], second["focus"])
    with pytest.raises(BokehError, match="lenses=2"):
        TrainingStream("mini", source=True)


@pytest.mark.parametrize("name", ["mini", "mini-lights"])
def test_focal_stack_is_spread_evenly_from_the_nearest_object_to_the_background(name):
    usual = load_recipe(name).changed(size=64, blurs=[4.0])
    stack, targets = (scene_maker(recipe).draw(0).meta.lenses for recipe in (usual.changed(focal_stack=5), usual))
    focuses = torch.tensor([lens.focus for lens in stack])
    assert len(stack) == 5
    assert focuses[0] == pytest.approx(max(lens.focus for lens in targets))
    assert focuses[-1] < 0.25
    assert focuses.diff().tolist() == pytest.approx([float(focuses[1] - focuses[0])] * 4, abs=1e-6)
