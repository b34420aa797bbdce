"""`nuvgym identify`."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from ..saving import PLOTS
from ..tables.logs import Log, read_log
from .arguments import Show, checked_files
from .console import printable, progress, say
from .export import Arduino, Name
from .suggestion import INTEGRATING, Suggestion

if TYPE_CHECKING:
    from nuvcontrol.identification.model import Model

MOVES = 5  # of an exported controller; with two inputs, that fits the 2 kB of an Arduino Uno


def identify(
    log: Annotated[Path, typer.Argument(help="A table with one row for each sample.", show_default=False)],
    inputs: Annotated[
        list[str], typer.Option(metavar="A,B", help="The columns that can be set, by name or number.")
    ],
    outputs: Annotated[list[str], typer.Option(metavar="C", help="The columns that respond.")],
    disturbances: Annotated[
        list[str] | None, typer.Option(metavar="D", help="Columns that act on the plant, but cannot be set.")
    ] = None,
    order: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The number of states; chosen by default.")
    ] = None,
    save: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Write the model (.npz) or a plot (.png, .pdf, .svg). May be repeated."
        ),
    ] = None,
    show: Show = None,
    at_rest: Annotated[bool, typer.Option("--at-rest", help="The log starts in a steady state.")] = False,
    dt: Annotated[
        float | None,
        typer.Option(
            metavar="T", help="The controller's sample time, in the log's unit; by default the log's."
        ),
    ] = None,
    moves: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help=f"Plan only so many moves of each input; {MOVES} with --export."
        ),
    ] = None,
    export: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the controller as C.")] = None,
    name: Name = "mpc",
    arduino: Arduino = False,
) -> None:
    """Fit a linear model to a measured log, and print the program that controls the plant."""
    import nuvcontrol

    files = checked_files(save, suffixes=[".npz", *PLOTS])
    u, d, y = (
        [column for each in names or () for column in each.split(",") if column.strip()]
        for names in (inputs, disturbances, outputs)
    )
    if not (u and y):
        raise ValueError("--inputs and --outputs each need the name or number of a column")
    if dt is not None and not 0 < dt < np.inf:
        raise ValueError(f"--dt must be a positive number, but is {dt}")
    if export is None and (arduino or name != "mpc"):
        raise ValueError("--name and --arduino need --export DIR")
    table = read_log(log.expanduser(), [*u, *d, *y])
    signals = np.split(table.values, [len(u), len(u) + len(d)], axis=1)
    with progress("models fitted", None) as report:
        model = nuvcontrol.identify(
            signals[0],
            signals[2],
            d=signals[1] if d else None,
            order=order,
            at_rest=at_rest or None,
            dt=table.dt,
            names=table.names,
            progress=report,
        )
    print(printable("\n".join(_summary(model, table))), flush=True)
    models = [file for file in files if file.suffix.lower() == ".npz"]
    # An SVG file may hold no control character, and no font has one.
    table, title = table._replace(names=[*map(printable, table.names)]), printable(log.name)
    for file in sorted(files, key=lambda file: file not in models):
        _save(model, table, title, file)
    suggestion = Suggestion(model, table, dt, moves or (MOVES if export else None))
    print(f"\nTo control this plant{'' if models else ', add --save model.npz, and then'}:\n")
    print(printable("\n".join(suggestion.program(models[0] if models else Path("model.npz")))), flush=True)
    if export:
        print()
        suggestion.export(export.expanduser(), name, arduino)
    if show or (show is None and not files and sys.stdout.isatty()):
        _show(model, table, title)


def _save(model: "Model", log: Log, title: str, file: Path) -> None:
    if file.suffix.lower() in PLOTS:
        from matplotlib.figure import Figure

        from ..plots.identification import draw_identification
        from ..plots.style import save_figure, styled

        with styled():
            draw_identification(figure := Figure(), model, log, title)
        save_figure(figure, file)
    else:
        model.save(file)
    print(f"Saved {file}", flush=True)


def _show(model: "Model", log: Log, title: str) -> None:
    from matplotlib import pyplot

    from ..plots.identification import draw_identification
    from ..plots.style import styled

    with styled():
        figure = pyplot.figure()
        if figure.canvas.required_interactive_framework:
            draw_identification(figure, model, log, title)
            pyplot.show()
        else:
            say("note", "no window can be opened; add --save fit.png for the plot")
    pyplot.close(figure)


def _duration(log: Log, rows: float) -> str:
    time = rows * log.dt
    if not (log.in_seconds and time):
        return f"{time:.4g}"
    size, unit = (3600, "h") if time >= 3600 else (60, "min") if time >= 600 else (1, "s")
    return f"{time / size:.4g} {unit}"


def _summary(model: "Model", log: Log) -> Iterator[str]:
    inputs, outputs = model.names[: len(model.delays)], model.names[len(model.delays) :]
    unit = "" if log.in_seconds else ", in the unit of all times below"
    yield f"{np.count_nonzero(~np.isnan(log.values).all(axis=1)):,} rows, dt = {_duration(log, 1)}{unit}"
    yield f"Order: {model.order}"
    delays = (f"{name} {_duration(log, rows)}" for name, rows in zip(inputs, model.delays, strict=True))
    yield f"Delays: {', '.join(delays)}"
    poles, vectors = np.linalg.eig(model.A)
    rates = np.log(poles + 1e-300j)
    lasting = np.abs(rates) * INTEGRATING * len(log.times) < 1
    modes = (_mode(log, rates[i], lasting[i]) for i in np.argsort(-np.abs(poles)) if poles[i].imag >= 0)
    yield f"Time constants: {', '.join(modes)}"
    driving = (vectors[:, lasting] @ np.linalg.pinv(vectors)[lasting] @ model.B).real
    if (np.abs(driving) > 1e-9 * np.abs(model.B).max(axis=0)).any():  # a step makes a ramp
        gains, errors = model.C @ driving / log.dt, np.full(model.gains.shape, "")
        yield f"Gains, as the slope per {'second' if log.in_seconds else 'unit of time'} after a unit step:"
    else:
        gains, errors = model.gains, np.char.mod(" ± %.2g", model.gain_errors)
        yield "Gains at steady state, with their standard errors:"
    for (j, i), gain in np.ndenumerate(gains.T):
        yield f"  {inputs[j]} → {outputs[i]}: " + (
            f"{gain:.4g}{errors[i, j]}" if model.B[:, j].any() else "unknown"
        )
    yield "Fit on unseen rows, as the root-mean-square error:"
    yield from (f"  {name}: {error:.3g}" for name, error in zip(outputs, model.fit, strict=True))


def _mode(log: Log, rate: complex, lasting: bool) -> str:
    """Describe a pole by its logarithm."""
    if lasting:
        return "integrator or drift"
    text = _duration(log, 1 / max(abs(rate.real), 1e-12)) + " (unstable)" * bool(rate.real > 0)
    swings = abs(rate.imag) > abs(rate.real)
    if swings:
        return f"{text} (oscillates with period {_duration(log, 2 * np.pi / abs(rate.imag))})"
    return f"{text} (twice)" if 1e-9 < abs(rate.imag) < np.pi else text
