import errno
import os
import subprocess
import tracemalloc
from pathlib import Path

import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image, ImageSequence

from nuvlab.storage.files import atomic, check_file, spreadsheet_text, write_text
from nuvlab.storage.video import write_video


def moving_bar(count, height=45, width=63):
    for i in range(count):
        frame = np.zeros((height, width, 3), np.uint8)
        frame[:, 4 * i % width :][:, :4] = 250, 200, 50
        yield frame


def interrupted(frames):
    yield from frames
    raise KeyboardInterrupt


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else():
    write_text("a.txt", "old")

    def write_half():
        with atomic("a.txt") as scratch:
            scratch.write_text("ne")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert os.listdir() == ["a.txt"]
    assert Path("a.txt").read_text() == "old"


def test_a_write_keeps_links_and_permissions():
    write_text("new/real.txt", "old")
    Path("new/real.txt").chmod(0o640)
    Path("link.txt").symlink_to("new/real.txt")
    write_text("link.txt", "new")
    assert Path("new/real.txt").read_text() == "new"
    assert Path("new/real.txt").stat().st_mode & 0o777 == 0o640


def test_checking_a_path_creates_nothing():
    check_file("a/b/c.GIF", [".gif"])
    assert os.listdir() == []


def test_formulas_stay_text():
    assert [spreadsheet_text(t) for t in ("=1+1", " @x", "-u", "V1")] == ["'=1+1", "' @x", "'-u", "V1"]


def test_a_gif_holds_every_frame_exactly():
    write_video("-odd: name%d.gif", moving_bar(12), 25)
    with Image.open("-odd: name%d.gif") as gif:
        assert gif.info["duration"] == 40
        frames = [np.asarray(frame.convert("RGB")) for frame in ImageSequence.Iterator(gif)]
    np.testing.assert_array_equal(frames, list(moving_bar(12)))


def test_a_fast_gif_drops_frames_and_keeps_time():
    write_video("a.gif", moving_bar(12), 50)
    with Image.open("a.gif") as gif:
        assert (gif.n_frames, gif.info["duration"]) == (6, 40)


def test_an_mp4_of_odd_size_holds_every_frame():
    write_video("a.mp4", moving_bar(12), 20)
    reader = imageio_ffmpeg.read_frames("a.mp4")
    assert next(reader)["fps"] == 20
    frames = [np.frombuffer(frame, np.uint8).reshape(46, 64, 3)[:45, :63] for frame in reader]
    assert np.abs(np.array(frames, int) - list(moving_bar(12))).mean() < 3


@pytest.mark.parametrize("name", ["a.gif", "a.mp4"])
def test_an_interrupted_video_leaves_nothing(name):
    with pytest.raises(KeyboardInterrupt):
        write_video(name, interrupted(moving_bar(5)), 25)
    assert os.listdir() == []


@pytest.mark.parametrize("name", ["a.gif", "a.mp4"])
def test_memory_stays_flat_over_a_long_recording(name):
    tracemalloc.start()
    write_video(name, moving_bar(400, 120, 160), 25)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * 120 * 160 * 3


def test_a_failing_encoder_is_reported(monkeypatch):
    monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", "false")
    with pytest.raises(OSError, match="ffmpeg could not write the video"):
        write_video("a.mp4", moving_bar(400), 25)
    assert os.listdir() == []


def test_a_dead_ffmpeg_is_named_on_windows_too(monkeypatch):
    class Pipe:
        def write(self, *_):
            raise OSError(errno.EINVAL, "Invalid argument")  # what Windows gives for a closed pipe

        close = write

    class Dead:
        returncode = 1

        def __init__(self, command, stderr, **_):
            stderr.write(b"no such codec")
            self.stdin, self.kill, self.wait, self.communicate = Pipe(), list, list, list

    imageio_ffmpeg.get_ffmpeg_exe()
    monkeypatch.setattr(subprocess, "Popen", Dead)
    with pytest.raises(OSError, match="ffmpeg could not write the video: no such codec"):
        write_video("a.mp4", [np.zeros((4, 4, 3), np.uint8)] * 2, 10)
