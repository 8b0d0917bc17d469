"""`render` on clips, as video files and as folders of frames."""

import json
import weakref
from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from PIL import Image

from bokehbench import Card, Lens, images
from bokehbench.images.original import Original
from bokehbench.images.video import Video
from bokehbench.isolation import Surroundings, open_method
from bokehbench.photos import job as jobs
from bokehbench.photos.clips import writing
from bokehbench.photos.clips.windows import Take, render_windows, windows_for
from bokehbench.photos.prediction import Predictor
from bokehbench.photos.running import Scene
from helpers import contents, disc, psnr, refused, run, texture

HEIGHT, WIDTH, COUNT = 48, 80, 9
WALL, BALL = texture(HEIGHT, WIDTH, 0, grain=2), texture(HEIGHT, WIDTH, 1, grain=2)
NEARNESS = np.linspace(0.6, 0.84, COUNT)  # of the ball, which comes nearer while it crosses the frame
TAGS = {"colorspace": 1, "color_range": 1, "color_primaries": 1, "color_trc": 1}


def moment(number):
    cover = disc(HEIGHT, WIDTH, 24 + 3 * number, 24, 11)
    return torch.lerp(WALL, BALL.roll(3 * number, -1), cover), torch.where(cover > 0.5, NEARNESS[number], 0.1).float()


@pytest.fixture
def folders(tmp_path):
    """Write frames 2 to 10 and maps 0 to 8, with no leading zeros."""
    for number in range(COUNT):
        frame, disparity = moment(number)
        images.save_image(frame, tmp_path / "frames" / f"{number + 2}.png")
        images.save_disparity(disparity, tmp_path / "maps" / f"depth_{number}.npy")
    return tmp_path / "frames", tmp_path / "maps"


@pytest.fixture
def lenses(monkeypatch):
    """Record the lens and the map of every frame that is rendered."""
    seen, finished = [], jobs.Job.finished

    def spy(self, picture, scene, lens, seed=0):
        seen.append((lens, scene.disparity))
        return finished(self, picture, scene, lens, seed)

    monkeypatch.setattr(jobs.Job, "finished", spy)
    return seen


def save_video(path, pixel_format="yuv444p", turn=0, times=range(0, 1001 * COUNT, 1001), sound="aac", **tags):
    with av.open(path, "w", container_options={"movflags": "faststart"} if path.suffix == ".mp4" else {}) as container:
        container.metadata["copyright"] = "Mine"
        stream = container.add_stream("libx264", Fraction(30000, 1001), {"crf": "4"})
        stream.width, stream.height, stream.pix_fmt = WIDTH, HEIGHT, pixel_format
        stream.codec_context.time_base = Fraction(1, 30000)
        for tag, value in (TAGS | tags).items():
            setattr(stream.codec_context, tag, value)
        if turn:
            stream.set_display_rotation(turn)
        voice = container.add_stream(sound, 8000, layout="mono")
        for number, time in enumerate(times):
            frame = av.VideoFrame.from_ndarray(images.to_array(moment(number)[0]))
            context = stream.codec_context
            frame = frame.reformat(
                format=pixel_format, dst_colorspace=context.colorspace, dst_color_range=context.color_range
            )
            frame.pts, frame.time_base = time, Fraction(1, 30000)
            container.mux(stream.encode(frame))
        tone = av.AudioFrame.from_ndarray(np.sin(np.arange(2400, dtype=np.float32))[None], "fltp", "mono")
        tone.sample_rate, tone.pts = 8000, 0
        container.mux([*voice.encode(tone), *voice.encode(), *stream.encode()])
    return path


def facts(path):
    with av.open(path) as container:
        sound = [(packet.pts * packet.time_base, bytes(packet)) for packet in container.demux(audio=0) if packet.size]
    with av.open(path) as container:
        frames = list(container.decode(video=0))
        tags = {tag: getattr(frames[0], tag) for tag in (*TAGS, "rotation", "width", "height")}
        times = [frame.pts * frame.time_base for frame in frames]
        return tags, frames[0].format.name, times, sound, container.metadata["copyright"]


def upright_maps(folder, shape):
    for number in range(COUNT):
        images.save_disparity(torch.zeros(shape), folder / f"{number}.png")
    return folder


@pytest.mark.parametrize(
    "stored",
    [
        {"turn": -90, "pixel_format": "yuv420p"},
        {"color_range": 2, "colorspace": 6, "times": [0, 1001, 2002, 5005, 6006, 6506, 8008, 9009, 10010]},
        {"pixel_format": "yuv420p10le", "colorspace": 9, "color_primaries": 9, "color_trc": 18, "turn": 180},
    ],
    ids=["turned", "full range and uneven times", "HLG"],
)
def test_sound_timing_rotation_and_colours_are_kept(tmp_path, monkeypatch, stored):
    monkeypatch.setattr(writing, "_PART_FRAMES", 4)
    video = save_video(tmp_path / "in.mp4", **stored)
    maps = upright_maps(tmp_path / "maps", (WIDTH, HEIGHT) if stored.get("turn") == -90 else (HEIGHT, WIDTH))
    run("render", video, maps, "--method", "identity", "--out", tmp_path / "out.mp4")
    assert facts(tmp_path / "out.mp4") == facts(video)
    before, after = (torch.stack(list(Video.checked(path).frames())) for path in (video, tmp_path / "out.mp4"))
    assert min(map(psnr, before, after)) > 27
    levels = 1.2 if stored.get("color_range") == 2 else 0.5  # FFmpeg rounds full-range chroma down.
    assert (before - after).mean((0, 2, 3)).abs().max() < levels / 255


def test_a_method_sees_the_true_colours_upright(tmp_path):
    video, maps = save_video(tmp_path / "in.mov", turn=90), upright_maps(tmp_path / "maps", (WIDTH, HEIGHT))
    run("render", video, maps, "--method", "identity", "--out", tmp_path / "out")
    assert psnr(images.read_photo(tmp_path / "out" / "000003.png"), moment(3)[0].rot90(1, (1, 2))) > 38


def test_with_no_flag_the_subject_stays_sharp_and_the_wall_is_blurred(folders, tmp_path):
    run("render", *folders, "--blur", 8, "--out", tmp_path / "out.mp4")
    video = Video.checked(tmp_path / "out.mp4")
    *_, last = video.frames()
    ball, wall = np.s_[:, 20:28, 44:52], np.s_[:, :, :20]
    assert (video.rate, len(video.times) - 1) == (25, COUNT)
    assert psnr(last[ball], moment(8)[0][ball]) > psnr(last[wall], moment(8)[0][wall]) + 6


@pytest.mark.parametrize("flags", [(), ("--focus-at", "24,24")])
def test_the_focus_follows_a_subject_that_moves_and_comes_nearer(folders, tmp_path, lenses, flags):
    run("render", *folders, "--method", "identity", "--fps", 10, *flags, "--out", tmp_path / "out")
    assert [lens.focus for lens, _ in lenses] == pytest.approx(NEARNESS, abs=0.01)
    assert sorted(contents(tmp_path / "out")) == sorted(contents(folders[0]))


def test_the_focus_and_the_blur_are_pulled_between_two_values(folders, tmp_path, lenses):
    pull = "--focus-at", "70,8", "--focus-at", "24,24", "--blur", 2, "--blur", 6, "--pull", "0.2,0.6"
    run("render", *folders, "--method", "identity", "--fps", 10, *pull, "--out", tmp_path / "out")
    assert [lens.blur for lens, _ in lenses] == pytest.approx([2, 2, 2, 2.625, 4, 5.375, 6, 6, 6])
    assert [lenses[number][0].focus for number in (2, 4, 7)] == pytest.approx([0.1, 0.41, 0.81], abs=0.01)


def test_masks_set_the_focus_and_a_frame_may_have_an_empty_one(folders, tmp_path, lenses):
    for number in range(COUNT):
        mask = disc(HEIGHT, WIDTH, 70, 8, 5) * (number != 4)
        images.save_image(mask.expand(3, -1, -1), tmp_path / "masks" / f"{number}.png")
    run("render", *folders, "--method", "identity", "--mask", tmp_path / "masks", "--out", tmp_path / "out.mkv")
    assert [lens.focus for lens, _ in lenses] == pytest.approx([0.1] * COUNT)


def test_a_cut_gets_a_subject_of_its_own_at_once(folders, tmp_path, lenses):
    for number in range(5, COUNT):
        images.save_image(texture(HEIGHT, WIDTH, 7, grain=3), folders[0] / f"{number + 2}.png")
        np.save(folders[1] / f"depth_{number}.npy", 0.3 * (disc(HEIGHT, WIDTH, 50, 20, 10) > 0.5))
    run("render", *folders, "--method", "identity", "--fps", 10, "--out", tmp_path / "out")
    assert [lens.focus for lens, _ in lenses] == pytest.approx([*NEARNESS[:5], *[0.3] * 4], abs=0.01)


def test_maps_of_distances_share_one_scale(folders, tmp_path, lenses):
    for number in range(COUNT):
        np.save(folders[1] / f"depth_{number}.npy", 1 / moment(number)[1])
    run("render", *folders, "--depth", "--method", "identity", "--fps", 10, "--out", tmp_path / "out")
    assert [float(disparity.max()) for _, disparity in lenses] == pytest.approx((NEARNESS - 0.1) / 0.74, abs=1e-5)


def test_a_depth_models_scale_is_held_steady(tmp_path, lenses, monkeypatch):
    """In every other frame the model sees a near speck, which would halve all else once the map is stretched."""

    def flickering(self, image):
        is_odd = bool(image[0, 0, 0] > 0.5)
        disparity = torch.linspace(0, 1, HEIGHT)[:, None].repeat(1, WIDTH) / (1 + is_odd)
        disparity[-1, 0] = 1
        return disparity

    for number in range(COUNT):
        frame = WALL.clone()
        frame[:, 0, 0] = number % 2
        images.save_image(frame, tmp_path / "frames" / f"{number}.png")
    monkeypatch.setattr(Predictor, "__call__", flickering)
    flags = (
        "--method",
        "identity",
        "--fps",
        25,
        "--depth-model",
        tmp_path / "frames",
        "--save-disparity",
        tmp_path / "m",
    )
    run("render", tmp_path / "frames", *flags, "--out", tmp_path / "out")
    middles = np.array([float(disparity[24, 40]) for _, disparity in lenses])
    assert (np.abs(np.diff(middles)).max() < 0.01, middles.min() > 0.2) == (True, True)
    assert psnr(images.read_disparity(tmp_path / "m" / "3.png"), lenses[3][1]) > 90


@pytest.mark.parametrize("name", ["out.mp4", "out"])
def test_a_stopped_clip_goes_on_and_leaves_no_half_written_video(folders, tmp_path, monkeypatch, lenses, name):
    monkeypatch.setattr(writing, "_PART_FRAMES", 4)
    job = "render", *folders, "--method", "scatter", "--blur", 5, "--fps", 10, "--out"
    run(*job, tmp_path / "whole" / name)
    with monkeypatch.context() as patch:
        finished = jobs.Job.finished
        patch.setattr(jobs.Job, "finished", lambda *parts, seed: finished(*parts) if seed < 4 else exit(1))
        refused(*job, tmp_path / "stopped" / name)
    assert not [path for path in (tmp_path / "stopped").iterdir() if path.is_file()]
    lenses.clear()
    assert "4 of 9 frames were rendered already" in run(*job, tmp_path / "stopped" / name)
    stopped, whole = (tmp_path / folder / name.replace("out.mp4", "") for folder in ("stopped", "whole"))
    assert (len(lenses), contents(stopped)) == (5, contents(whole))


def test_a_video_method_gets_overlapping_windows_that_fade_and_stay_within_a_shot():
    calls, alive = [], weakref.WeakSet()

    def method(frames, disparity, lenses):
        calls.append(([int(lens.blur) for lens in lenses], len(alive)))
        return torch.full_like(frames, len(calls) % 2)

    def takes(first):
        for number in range(first, 70):
            alive.add(image := torch.zeros(3, 2, 2))
            yield Take(Scene(image, torch.zeros(2, 2)), Lens(number, 0), Original())

    method.card = Card(video=True)
    runner, shots = open_method(method, (), torch.device("cpu"), Surroundings()), [range(67), range(67, 70)]
    windows = windows_for(shots, 4, is_video=True)
    results = [(take.lens.blur, float(picture.mean())) for take, picture in render_windows(runner, takes(0), windows)]
    assert [blur for blur, _ in results] == list(range(70))
    assert [numbers for numbers, _ in calls] == list(map(list, windows))
    assert (windows[-1], max(map(len, windows)) <= 25, max(count for _, count in calls) <= 26) == (shots[1], True, True)
    assert np.abs(np.diff([level for _, level in results[:67]])).max() == pytest.approx(1 / 7, abs=1e-5)
    assert windows_for(shots, 4, is_video=True, start=windows[1].start + 1) == windows
    assert max(map(len, windows_for(shots, 3840 * 2160, is_video=True))) == 6


def cut_short(content):
    return content[: len(content) * 2 // 3]


def scrambled(content):
    middle = len(content) // 3
    return content[:middle] + bytes(range(256)) * 8 + content[middle + 2048 :]


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("in.mp4", cut_short),
        ("in.mov", cut_short),
        ("in.mkv", cut_short),
        ("in.mp4", scrambled),
        ("in.mp4", lambda _: b""),
        ("in.mp4", lambda _: json.dumps({"error": 404}).encode()),
    ],
)
def test_a_damaged_video_is_refused_before_any_work(tmp_path, name, damage):
    video = save_video(tmp_path / name, times=range(0, 10010 * COUNT, 10010))
    video.write_bytes(damage(video.read_bytes()))
    said = refused("render", video, "--depth-model", tmp_path, "--out", tmp_path / "out.mp4")
    assert ("replace it" in said, name in said, list(tmp_path.iterdir())) == (True, True, [video])


@pytest.mark.parametrize(
    ("limit", "message"),
    [("MAX_FRAMES", "over the limit of 8 frames"), ("MAX_FRAME_PIXELS", "80 x 48, over the limit")],
)
def test_an_oversized_video_is_refused(tmp_path, monkeypatch, limit, message):
    monkeypatch.setattr(f"bokehbench.images.video.{limit}", 8)
    assert message in refused("render", save_video(tmp_path / "in.mp4"), "--out", tmp_path / "out.mp4")


def test_what_a_video_cannot_be_rendered_with_is_named(folders, tmp_path):
    def said(video, *flags, out="out.mp4"):
        return refused("render", video, folders[1], "--method", "identity", *flags, "--out", tmp_path / out)

    video = save_video(tmp_path / "in.mp4")
    assert "PQ curve" in said(save_video(tmp_path / "pq.mp4", color_trc=16))
    assert "write an .mkv" in said(save_video(tmp_path / "law.mov", sound="pcm_mulaw"))
    assert "a clip is written as" in said(video, out="out.gif")
    assert "one of the inputs" in said(video, out="in.mp4")
    assert "outside the picture" in said(video, "--focus-at", "80,0")
    assert "two focuses" in said(video, "--pull", "0,1")
    assert "keeps its own frame rate" in said(video, "--fps", 10)
    (folders[1] / "depth_2.npy").rename(folders[1] / "depth_9.npy")
    (folders[0] / "8.png").rename(folders[0] / "11.png")
    assert "skip at different places" in said(folders[0])
    (folders[1] / "depth_9.npy").unlink()
    assert "8 pictures, and the video 9 frames" in said(video)
    Image.new("RGB", (8, 8)).save(folders[0] / "3.jpg")
    assert "not frames of one clip" in said(folders[0])
    assert not (tmp_path / "out.mp4").exists()
