"""Writing a video like another one: with its timing, rotation, colour tags and sound.

Frames are encoded in short parts, so a stopped render loses little. The parts are joined without encoding them again.
"""

import heapq
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from fractions import Fraction
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from bokehbench.base import files
from bokehbench.errors import BokehError, log
from bokehbench.images.decode import upright
from bokehbench.images.encode import to_array
from bokehbench.images.video import BT_709, Colours, Video, careful_scaling, load_av, opened

CONTAINERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska"}
_RGB, _LIMITED_RANGE = 0, 1
_UNDOING = {6: 8, 8: 6}  # every other orientation undoes itself
_REORDERING = 2  # both encoders may code a frame this many frames before it is shown
_CONTAINER_TAGS = ("major_brand", "minor_version", "compatible_brands", "encoder", "duration")
# High 10 H.264 hardly plays anywhere, so deep video becomes HEVC. `stitchable` gives every part the same headers.
_H264 = "libx264", {"crf": "16", "x264-params": "stitchable=1"}
_HEVC = "libx265", {"crf": "16", "x265-params": "log-level=none:info=0"}


def write_part(pictures: Iterable[Tensor], like: Video, path: Path) -> None:
    """Encode upright pictures, each `[3, H, W]`, as `like` stores its frames."""
    av = load_av()
    colours, tone = _colours_of(like), like.colours.tone()
    codec, options = _HEVC if like.is_deep else _H264
    with files.atomic(path) as file, av.open(file, "w", "mp4") as container:
        stream = container.add_stream(codec, like.rate, options)
        stream.height, stream.width = like.shape
        stream.pix_fmt = _pixel_format_of(like)
        stream.codec_context.sample_aspect_ratio = like.pixel_aspect
        for tag, value in colours._asdict().items():
            setattr(stream.codec_context, tag, value)
        for number, picture in enumerate(pictures):
            stored = tone.as_stored(picture)
            samples = stored.permute(1, 2, 0).numpy() if like.is_deep else to_array(stored)
            samples = np.ascontiguousarray(upright(samples, _UNDOING.get(like.orientation, like.orientation)))
            frame = av.VideoFrame.from_ndarray(samples, like.rgb_format).reformat(
                format=stream.pix_fmt,
                dst_colorspace=colours.matrix(like.shape),
                dst_color_range=colours.color_range,
                interpolation=careful_scaling(),
            )
            frame.pts, frame.time_base = number, 1 / like.rate
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


def _colours_of(like: Video) -> Colours:
    """Return the colour tags to write. A video that was stored as RGB becomes YUV, which players expect."""
    if like.colours.colorspace == _RGB:
        return like.colours._replace(colorspace=BT_709, color_range=_LIMITED_RANGE)
    return like.colours


def _pixel_format_of(like: Video) -> str:
    """Keep the resolution of the chroma. Only 4:4:4 can hold a side of an odd length."""
    is_odd = any(side % 2 for side in like.shape)
    chroma = "444" if is_odd or "444" in like.pixel_format else "422" if "422" in like.pixel_format else "420"
    return f"yuv{chroma}p10le" if like.is_deep else f"yuv{chroma}p"


def check_sound_fits(like: Video, out: Path) -> None:
    """Refuse a name whose format cannot hold the video's sound as it is coded."""
    if like.path is None:
        return
    av = load_av()
    with opened(like.path) as (source, _):
        if len(sounds := _sounds_of(source)) < len(source.streams.audio):
            log.warning("%s: a sound track in a format that FFmpeg does not know is left out", like.path)
        for sound in sounds:
            try:
                with av.open(io.BytesIO(), "w", CONTAINERS[out.suffix.lower()]) as trial:
                    trial.add_stream_from_template(sound)
                    trial.start_encoding()
            except (ValueError, av.FFmpegError) as error:
                codec = sound.codec_context.name
                raise BokehError(f"its sound is {codec}, which {out.name} cannot hold; write an .mkv file.") from error


def _sounds_of(source: Any) -> list[Any]:
    return [stream for stream in source.streams.audio if stream.codec_context is not None]


def join_parts(parts: Sequence[Path], like: Video, out: Path) -> None:
    """Write the frames of the parts as one video, at the times of `like`'s frames and with its sound."""
    with files.atomic(out) as file, ExitStack() as stack:
        source = stack.enter_context(opened(like.path))[0] if like.path else None
        container = stack.enter_context(load_av().open(file, "w", CONTAINERS[out.suffix.lower()]))
        stream = _picture_stream(container, parts[0], like)
        packets = [_retimed(parts, like, stream)]
        if source is not None:
            container.metadata.update(_tags_of(source))
            if sounds := {sound: container.add_stream_from_template(sound) for sound in _sounds_of(source)}:
                for sound, copy in sounds.items():
                    copy.metadata.update(_tags_of(sound))
                packets.append(_copied(source, sounds))
        for packet in heapq.merge(*packets, key=lambda packet: (packet.dts or 0) * packet.time_base):
            container.mux(packet)


def _tags_of(holder: Any) -> dict[str, str]:
    return {key: value for key, value in holder.metadata.items() if key.lower() not in _CONTAINER_TAGS}


def _picture_stream(container: Any, part: Path, like: Video) -> Any:
    with opened(part) as (_, template):
        stream = container.add_stream_from_template(template, opaque=True)
    stream.time_base = like.time_base
    if like.is_deep and container.format.name != "matroska":
        stream.codec_context.codec_tag = "hvc1"  # Apple's players refuse FFmpeg's default tag
    if like.display_matrix:
        stream.set_display_matrix(like.display_matrix)
    return stream


def _retimed(parts: Sequence[Path], like: Video, stream: Any) -> Iterator[Any]:
    """Yield the packets of all parts, each with the time of the frame that it stands for."""
    times = like.times.tolist()
    step = times[1] - times[0]
    decoding_times = [*(times[0] - step * before for before in range(_REORDERING, 0, -1)), *times]
    numbers = count()
    start = 0
    for part in parts:
        with opened(part) as (container, own):
            for packet in container.demux(own):
                if not packet.size:
                    continue
                shown = start + round(Fraction(packet.pts - own.start_time) * own.time_base * like.rate)
                packet.stream, packet.time_base = stream, like.time_base
                packet.pts, packet.dts = times[shown], decoding_times[next(numbers)]
                packet.duration = times[shown + 1] - times[shown]
                yield packet
            start += own.frames


def _copied(source: Any, sounds: dict[Any, Any]) -> Iterator[Any]:
    for packet in source.demux(list(sounds)):
        if packet.size:
            packet.stream = sounds[packet.stream]
            yield packet
