"""`nuvgym export`."""

from pathlib import Path
from typing import Annotated

import typer

from ..user_code.importing import find

Name = Annotated[str, typer.Option(metavar="N", help="The prefix of the C files and functions.")]
Arduino = Annotated[bool, typer.Option("--arduino", help="Lay the C code out as an Arduino library.")]


def export(
    controller: Annotated[
        str,
        typer.Argument(
            metavar="MODULE:NAME", help="An MPC, or a function that returns one.", show_default=False
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")],
    name: Name = "mpc",
    measured: Annotated[
        str, typer.Option(metavar="WHAT", help="states, or outputs for the estimator.")
    ] = "states",
    precision: Annotated[str, typer.Option(metavar="WHICH", help="single or double.")] = "single",
    arduino: Arduino = False,
) -> None:
    """Write a controller as C, for a microcontroller. For tunables, call mpc.export in Python."""
    from nuvcontrol import MPC

    if ":" not in controller:
        raise ValueError(f"name the controller as MODULE:NAME, such as oven:mpc, and not as {controller!r}")
    found = find(controller, "controller")
    mpc = found() if callable(found) else found
    if not isinstance(mpc, MPC):
        raise ValueError(f"{controller} must be an MPC or return one, but gives a {type(mpc).__name__}")
    mpc.export(out.expanduser(), name=name, measured=measured, precision=precision, arduino=arduino)
