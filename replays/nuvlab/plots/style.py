"""One look for every plot. It is applied for the moment, and leaves the user's matplotlib settings alone."""

import io
from contextlib import AbstractContextManager
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ..storage.files import StrPath, atomic

BLUE, ORANGE, GREEN, PURPLE, RED = "#1f63b5", "#e8890c", "#1b8a6b", "#7a52b3", "#d62f2f"
INK, GREY, WALL = "#20252e", "#6b7380", "#d5dae2"
SERIES = (BLUE, ORANGE, GREEN, PURPLE, GREY)

TRUETYPE: dict[Any, Any] = {"pdf.fonttype": 42, "ps.fonttype": 42}  # publishers refuse the default, Type 3

_SETTINGS: dict[Any, Any] = {
    **TRUETYPE,
    "font.size": 12,
    "text.color": INK,
    "text.parse_math": False,  # names come from users
    "text.usetex": False,
    "axes.titlesize": 13,
    "axes.titlelocation": "left",
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=SERIES),
    "grid.color": "#e9ecf1",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "lines.linewidth": 2,
    "legend.frameon": False,
    "figure.titlesize": 15,
    "figure.titleweight": "bold",
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.h_pad": 0.06,
    "figure.constrained_layout.w_pad": 0.1,
}


def styled() -> AbstractContextManager[None]:
    return mpl.rc_context(_SETTINGS)


class NotebookFigure(Figure):
    """A figure that a notebook shows as a picture, even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        with styled():
            self.savefig(picture, format="png", dpi=80, facecolor="white")
        return picture.getvalue()


def save_figure(figure: Figure, path: StrPath) -> None:
    with styled(), atomic(path) as scratch:
        figure.savefig(scratch, dpi=140, facecolor="white")
