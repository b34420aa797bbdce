"""A rollout as a film in a notebook."""

from __future__ import annotations

import base64
import copy
import dataclasses
import html
import math
from contextlib import suppress

from ..storage.video import encode_video
from .playback import Playback
from .recording import Recording

MOST_FRAMES = 300  # a longer episode leaves steps out, so that the cell ends soon
LONGEST = 30.0  # seconds
WIDTH = 720  # pixels


def film(rollout: Recording, caption: str) -> str:
    """Return HTML that plays the episode, if it has a picture, above a caption."""
    try:
        video = base64.b64encode(_mp4(rollout)).decode()
    except (ValueError, OSError) as error:
        return f"<p>{html.escape(caption)}<br><small>No film: {html.escape(str(error))}</small></p>"
    return (
        f'<video src="data:video/mp4;base64,{video}" width="{WIDTH}" style="max-width: 100%" '
        f"controls autoplay loop muted playsinline></video><p>{html.escape(caption)}</p>"
    )


def _mp4(rollout: Recording) -> bytes:
    with suppress(TypeError):  # looking at a rollout should not move the user's env, if that can be copied
        rollout = dataclasses.replace(rollout, env=copy.deepcopy(rollout.env))
    playback = Playback(rollout)
    every = math.ceil(max(playback.length, 1) / MOST_FRAMES)
    fps = max(playback.fps, playback.length / LONGEST) / every
    return encode_video(".mp4", playback.frames(every), fps)
