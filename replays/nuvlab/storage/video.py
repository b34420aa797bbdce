"""Stream frames into a GIF or an MP4 file through ffmpeg, holding one frame at a time."""

import errno
import itertools
import subprocess
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .files import StrPath, atomic, check_file

Frame = NDArray[np.uint8]
SUFFIXES = (".gif", ".mp4")
GIF_FPS = 34.0  # a GIF counts delays in hundredths of a second, and viewers stretch the shortest ones


def write_video(
    path: StrPath, frames: Iterable[Frame], fps: float, *, width: int | None = None, colors: int = 128
) -> None:
    """Write RGB frames of shape (height, width, 3), in the format that the suffix names.

    Args:
        fps: frames per second. A GIF leaves frames out to stay below `GIF_FPS`, and holds its last one.
        width: scale the picture to this many pixels across.
        colors: the size of a GIF's palette.
    """
    check_file(path, SUFFIXES)
    remaining = iter(frames)
    first = next(remaining, None)
    if first is None:
        raise ValueError(f"cannot save {path}: there are no frames")
    if np.ndim(first) != 3 or first.shape[2] != 3:
        raise ValueError(f"a frame must have shape (height, width, 3), but has shape {np.shape(first)}")
    pixels = (_pixels(frame, first.shape) for frame in itertools.chain([first], remaining))
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", f"{first.shape[1]}x{first.shape[0]}"]
    source += ["-r", f"{fps:.6f}", "-i", "-"]
    scale = "null" if width is None else f"scale={width}:-1:flags=area"
    with atomic(path) as scratch:
        if scratch.suffix.lower() == ".mp4":
            even = f"{scale},pad=ceil(iw/2)*2:ceil(ih/2)*2"
            codec = ["-c:v", "libx264", "-preset", "veryfast", "-crf", "20", "-pix_fmt", "yuv420p"]
            _ffmpeg([*source, "-vf", even, *codec, "-movflags", "+faststart", f"file:{scratch}"], pixels)
        else:
            slower = f"fps={fps / np.ceil(fps / GIF_FPS):.6f}:eof_action=pass"
            _write_gif(scratch, source, pixels, f"{slower},{scale}", colors)


def encode_video(suffix: str, frames: Iterable[Frame], fps: float) -> bytes:
    """Return the contents of the file that `write_video` would write."""
    with tempfile.TemporaryDirectory(prefix="nuvgym-") as folder:
        write_video(path := Path(folder, f"film{suffix}"), frames, fps)
        return path.read_bytes()


def _write_gif(path: Path, source: list[str], pixels: Iterable[bytes], filters: str, colors: int) -> None:
    """The palette depends on every frame, so the frames wait on disk for a second pass."""
    with tempfile.TemporaryDirectory(prefix="nuvgym-") as folder:
        film, palette = str(Path(folder, "film.mkv")), str(Path(folder, "palette.png"))
        graph = f"{filters},split[film][all];[all]palettegen=max_colors={colors}[palette]"
        lossless = ["-c:v", "libx264rgb", "-preset", "ultrafast", "-qp", "0"]
        outputs = ["-map", "[film]", *lossless, film, "-map", "[palette]", "-update", "1", palette]
        _ffmpeg([*source, "-filter_complex", graph, *outputs], pixels)
        recolor = ["-lavfi", "paletteuse=dither=none:diff_mode=rectangle", "-final_delay", "100"]
        _ffmpeg(["-i", film, "-i", palette, *recolor, f"file:{path}"], ())


def _pixels(frame: Frame, shape: tuple[int, ...]) -> bytes:
    if frame.shape != shape:
        raise ValueError(f"every frame must have the first one's shape {shape}, but one has {frame.shape}")
    return np.asarray(frame, dtype=np.uint8).tobytes()


def _ffmpeg(arguments: list[str], chunks: Iterable[bytes]) -> None:
    """Run ffmpeg on `chunks`. It gets a process group of its own, so that Ctrl-C reaches only us."""
    from imageio_ffmpeg import get_ffmpeg_exe

    try:
        command = [get_ffmpeg_exe(), "-y", "-loglevel", "error", *arguments]
    except RuntimeError as error:
        raise OSError(f"video needs ffmpeg: {error}") from None
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, process_group=0)
        assert process.stdin is not None
        try:
            for chunk in chunks:
                try:
                    process.stdin.write(chunk)
                except OSError as error:
                    if error.errno not in (errno.EPIPE, errno.EINVAL):  # the latter on Windows
                        raise
                    break  # it has quit, and its log says why
            process.communicate()
        finally:
            process.kill()
            process.wait()
            with suppress(OSError):
                process.stdin.close()
        if process.returncode:
            log.seek(0)
            reason = log.read().decode(errors="replace").strip() or f"exit code {process.returncode}"
            raise OSError(f"ffmpeg could not write the video: {reason}")
