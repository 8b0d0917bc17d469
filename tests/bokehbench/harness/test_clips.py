"""Scoring clips: the metrics over time, video methods, the tracks, and resuming."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from bokehbench import BokehError, Card, Dataset, Example, Lens, evaluate, get_method, images, write_dataset
from bokehbench.formats.results import find_runs
from bokehbench.formats.samples import Clip
from bokehbench.harness.inputs import choose_track
from bokehbench.methods import catalogue
from bokehbench.metrics import steadiness
from helpers import board, refused, run, texture

T, H, W, STEP = 4, 32, 48, 2
QUICK = {"lpips": False}


def sliding(seed=0, frames=T, flow=True):
    """Return a wall that slides left by whole pixels. Its truth is itself, so a method's error is what it adds."""
    wall = images.quantise(0.2 + 0.5 * texture(H, W + STEP * frames, seed))
    depth = (torch.arange(wall.shape[2]) % 20 < 10).float().expand(H, -1) * 0.5 + 0.2
    pictures, maps = (torch.stack([x[..., STEP * t :][..., :W] for t in range(frames)]) for x in (wall, depth))
    motion = torch.tensor([-STEP, 0.0])[:, None, None].expand(frames - 1, 2, H, W), torch.ones(frames - 1, H, W)
    lenses = [Lens(4 + t, 0.2 + 0.01 * t) for t in range(frames)]
    return Example.clip(pictures, maps, lenses, pictures, *(motion if flow else ()))


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    return write_dataset(tmp_path_factory.mktemp("clips") / "set", [sliding(0), sliding(1, T + 1)]).folder


def video(function):
    function.card = Card(video=True)
    return function


def brighter(image, disparity, lens):
    return image + 10 / 255


def test_a_constant_error_is_perfectly_steady_and_one_that_alternates_is_not(clips):
    def alternating(image, disparity, lens):
        return image + (-1) ** int(lens.blur) * 10 / 255

    def stuck_to_surfaces(image, disparity, lens):
        return image + (disparity > 0.5) * 10 / 255

    methods = {"constant": brighter, "alternating": alternating, "stuck": stuck_to_surfaces}
    rows = evaluate(clips, methods, **QUICK)
    means = rows.groupby("method").mean(numeric_only=True)
    assert means.psnr["constant"] == pytest.approx(means.psnr["alternating"])
    assert means.loc["constant", ["steadiness", "steadiness_ob", "rm"]].tolist() == [100, 100, 0]
    assert means.steadiness["alternating"] == pytest.approx(20 * np.log10(255 / 20), abs=1e-4)
    assert means.steadiness["stuck"] == 100 and means.rm["stuck"] > 0.001  # only steadiness follows the motion
    last = rows.lens == rows.groupby("scene").lens.transform("max")
    assert rows.steadiness.isna().equals(last) and rows.rm.isna().equals(last)


def test_steadiness_reads_the_next_error_where_the_flow_leads():
    generator = torch.Generator().manual_seed(0)
    error, later, flow = (torch.randn(n, 20, 30, generator=generator) for n in (3, 3, 2))
    places = np.mgrid[:20, :30] + 3 * flow.flip(0).double().numpy()
    back = np.stack([ndimage.map_coordinates(one.double(), places, order=1, mode="nearest") for one in later])
    assert steadiness.between(error, later, 3 * flow).numpy() == pytest.approx(
        np.square(back - error.numpy()).mean(0), abs=1e-4
    )


def test_rm_is_its_formula_over_all_transitions(clips, tmp_path):
    evaluate(clips, "scatter", out=tmp_path, **QUICK)
    expected = []
    for clip in Dataset(clips):
        frames = [clip.frame(t) for t in range(clip.frames)]
        p = torch.stack([images.quantise(get_method("scatter")(f.image, f.disparity, f.lenses[0])) for f in frames])
        g = torch.stack([frame.bokeh(0) for frame in frames])
        expected.append(((p[1:] - p[:-1]) - (g[1:] - g[:-1])).abs().mean())
    table = board(tmp_path)
    assert table.rm["scatter"] == pytest.approx(np.mean(expected), abs=1e-6)
    assert table["rank"]["scatter"] == 1


def test_a_spying_method_gets_neither_the_flow_nor_the_truth():
    seen = []

    @video
    def spy(*arguments, **keywords):
        seen.append((arguments, keywords))
        return arguments[0]

    source = sliding()
    flow = torch.tensor([-STEP, 0.0])[:, None, None].expand(T - 1, 2, H, W)
    clip = Example.clip(source.image, source.disparity, source.lenses, 1 - source.image, flow, flow[:, 0] < 0)
    evaluate([clip], spy, **QUICK)
    (frames, disparity, lenses), keywords = seen[-1]
    assert not keywords and torch.equal(frames, clip.image) and torch.equal(disparity, clip.disparity)
    assert lenses == clip.lenses and all(type(lens) is Lens for lens in lenses)
    assert all(x.untyped_storage().nbytes() == 4 * x.numel() and not vars(x) for x in (frames, disparity))


VIDEO = """
from pathlib import Path
def render(frames, disparity, lenses):
    assert frames.shape[:2] == (len(lenses), 3) and disparity.shape == frames[:, 0].shape
    return frames + 10 / 255
"""


def test_a_video_method_scores_as_the_same_still_method_on_clips_and_on_stills(clips, data, tmp_path):
    (tmp_path / "mine.py").write_text(VIDEO)
    (tmp_path / "card.toml").write_text("video = true")
    job = "--method", f"{tmp_path}/mine.py:render", "--card", tmp_path / "card.toml", "--no-lpips"
    run("score", clips, *job, "--out", tmp_path / "r")
    (stored,) = find_runs(tmp_path / "r")
    scores = ["psnr", "ssim_ob", "steadiness", "rm"]
    assert stored.table()[scores].equals(evaluate(clips, brighter, **QUICK)[scores])
    assert sorted(stored.record.probes) == ["blurred", "clip", "sharp"]
    assert len(list((stored.folder / "pictures").iterdir())) == T
    whole = video(lambda frames, disparity, lenses: frames[: len(lenses)] + 10 / 255)
    rows = evaluate(data, {"video": whole, "still": brighter}, scenes=1, **QUICK)
    assert rows.groupby("lens").psnr.nunique().eq(1).all() and "rm" not in rows


class Trail:
    def prepare(self, frames, disparity):
        return lambda lenses: frames.roll(1, 0)


def test_a_built_in_video_method_needs_only_its_entry(clips, monkeypatch):
    entry = catalogue.Builtin(f"{__name__}:Trail", Card(name="trail", video=True))
    monkeypatch.setitem(catalogue.BUILTINS, "trail", entry)
    assert evaluate(clips, "trail", **QUICK).psnr.max() < 30
    picture = texture(H, W)
    assert torch.equal(get_method("trail")(picture, picture[0], Lens(4, 0)), picture)


def test_a_method_that_changes_only_over_time_or_only_late_in_a_clip_is_scored_afresh(clips, tmp_path):
    state = {"from": 99, "size": None}

    @video
    def method(frames, disparity, lenses):
        frames[state["from"] :] *= 0.9 if state["size"] in (None, frames.shape[-1]) else 1
        return frames * 0.99

    first = evaluate(clips, method, out=tmp_path, **QUICK)
    assert evaluate(clips, method, out=tmp_path, **QUICK).equals(first)
    for revisions, change in enumerate(({"from": 1}, {"from": 2, "size": W}), 2):
        state |= change
        rows = evaluate(clips, method, out=tmp_path, **QUICK)
        assert (rows.psnr < first.psnr).equals(rows.lens >= state["from"])
        assert len(list(find_runs(tmp_path))) == revisions


def test_a_rerun_renders_only_the_frames_that_the_missing_scores_need(clips, tmp_path):
    rendered, broken = [], {6}

    def method(image, disparity, lens):
        if image.shape[-1] == W:
            rendered.append(int(lens.blur) - 4)
            assert lens.blur not in broken
        return image + lens.blur / 255

    with pytest.raises(BokehError, match="000000_02, 000001_02"):
        evaluate(clips, method, out=tmp_path, **QUICK)
    assert "lacks 000000_02" in " ".join(map(str, board(tmp_path).iloc[0]))
    broken.clear()
    rendered.clear()
    rows = evaluate(clips, method, out=tmp_path, **QUICK)
    assert rendered == [3, 1, 2, 3, 1, 2, 3]  # the replay, and then the lost frame of each clip with its neighbours
    scores = ["psnr", "steadiness", "steadiness_ob", "rm"]
    assert rows[scores].equals(evaluate(clips, method, **QUICK)[scores])


def test_a_blanked_transition_is_a_gap(clips, tmp_path):
    evaluate(clips, brighter, out=tmp_path, **QUICK)
    path = next(tmp_path.rglob("000001.json"))
    stored = json.loads(path.read_text())
    stored["rows"][1]["scores"]["steadiness@1"] = None
    path.write_text(json.dumps(stored))
    assert "lacks Steadiness: it is blank for 000001_01" in " ".join(map(str, board(tmp_path).iloc[0]))
    assert evaluate(clips, brighter, out=tmp_path, **QUICK).steadiness.count() == 2 * T - 1


def test_a_users_metric_can_ask_for_whole_clips_and_their_flow(clips, data):
    def length(prediction, truth, flow):
        return len(prediction) + (prediction - truth).mean() * flow[:, 0].mean()

    length.lower_is_better, length.video = True, True
    rows = evaluate(clips, brighter, metrics=length, **QUICK)
    assert rows.length.tolist() == pytest.approx([n - STEP * 10 / 255 for n in (T, T + 1) for _ in range(n)])
    with pytest.raises(BokehError, match="length needs clips, and mini holds stills"):
        evaluate(data, brighter, metrics=length, **QUICK)
    with pytest.raises(BokehError, match="length needs the flow"):
        evaluate([sliding(flow=False)], brighter, metrics=length, **QUICK)


def maps_of(clips, **track):
    dataset = Dataset(clips)
    feed = choose_track(**track).on(dataset)
    given = feed.inputs(dataset, dataset[0], with_map=True).whole()
    return given.disparity, sliding().disparity


def test_flicker_gives_each_frame_a_smooth_error_of_its_own(clips):
    maps, truths = maps_of(clips, corrupt="flicker:0.02")
    assert torch.equal(maps, maps_of(clips, corrupt="flicker:0.02")[0])
    errors = maps - truths
    assert errors.square().mean().sqrt() == pytest.approx(0.022, abs=0.006)
    assert errors.diff(dim=0).abs().mean((1, 2)).min() > 0.01 > 3 * errors.diff(dim=1).abs().mean()


def test_estimated_depth_gets_one_scale_and_shift_for_the_whole_clip(clips, tmp_path):
    wavering = torch.tensor([0.05, -0.05, -0.05, 0.05])[:, None, None]
    for t, values in enumerate(30 * (sliding().disparity + wavering) + 7):
        images.save_disparity(values, tmp_path / "000000" / f"{t + 1}.npy")
    evaluate(clips, brighter, disparity=tmp_path, scenes=1, **QUICK)
    maps, truths = maps_of(clips, disparity=tmp_path)
    assert (maps - truths).mean((1, 2)).tolist() == pytest.approx(wavering.flatten().tolist(), abs=0.004)
    with pytest.raises(BokehError, match="no maps for the clip 000001"):
        evaluate(clips, brighter, disparity=tmp_path, **QUICK)


def test_a_shrunk_clip_has_a_shrunk_flow(clips):
    rows = evaluate(clips, lambda image, disparity, lens: image + (disparity > 0.5) * 0.2, size=W // 2, **QUICK)
    assert rows.steadiness.min() == 100 and rows.rm.min() > 0.01


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--method", "oracle"), "holds clips, which store no true layers"),
        (("--method", "scatter", "--input", "blurred"), "drop --input blurred"),
        (("--method", "scatter", "--disparity", "none"), "the track photo-only is for stills"),
    ],
)
def test_what_clips_cannot_have_is_refused_by_name(clips, tmp_path, flags, cause):
    assert cause in refused("score", clips, *flags, "--out", tmp_path)


def test_own_clips_score_alike_in_memory_and_stored_and_need_no_flow(clips):
    held, stored = (evaluate(one, "scatter", **QUICK) for one in ([sliding(0), sliding(1, T + 1)], clips))
    assert isinstance(Dataset(clips)[1], Clip)
    assert held.drop(columns="seconds").equals(stored.drop(columns="seconds"))
    without = evaluate([sliding(flow=False)], "scatter", **QUICK)
    assert "steadiness" not in without and without.rm.equals(held.rm[:T])


def test_clips_that_do_not_add_up_are_refused():
    clip = sliding()
    parts = clip.image, clip.disparity, clip.lenses, clip.truths
    flow, visible = torch.tensor([-STEP, 0.0]).expand(T - 1, H, W, 2), np.ones((T - 1, H, W), bool)
    assert Example.clip(*parts, flow, visible)._content == clip._content
    wrong = {
        "points backward": (*parts, -flow, visible),
        "y before x": (*parts, flow.flip(-1), visible),
        "together": (*parts, flow),
        "give 3, one for each frame but the last": (*parts, flow[:2], visible),
        "make two clips": (*parts, flow, ~visible),
        "the lenses number 3; give 4": (*parts[:2], clip.lenses[1:], clip.truths),
        "frame 0: the blur radius": (*parts[:2], replace(clip.lenses[0], blur=5000), clip.truths),
    }
    for cause, arguments in wrong.items():
        with pytest.raises(BokehError, match=cause):
            Example.clip(*arguments)
    with pytest.raises(BokehError, match="For a video"):
        Example(*parts)
    with pytest.raises(BokehError, match="the flow of every clip or of none"):
        evaluate([clip, sliding(flow=False)], brighter)
