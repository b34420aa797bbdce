"""The `nuvgym` command. Each command imports what it needs when it runs, so that start-up is quick."""

import io
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from ..interrupts import interruptible
from ..user_code.importing import located, users_line
from .compare import compare, report
from .compile import compile_solver
from .console import say
from .episodes import play, replay, run
from .explain import explain
from .export import export
from .figures import figures
from .identify import identify
from .listing import list_tasks
from .record import record
from .train import train

__all__ = ["main"]

app = typer.Typer(
    help="Gymnasium environments, and a receding-horizon controller built on NUV priors.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("list")(list_tasks)
for command in run, play, replay, explain, figures, train, compare, report, record, identify, export:
    app.command()(command)
app.command("compile")(compile_solver)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"nuvgym {version('nuvgym')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: with 0 if all went well, 1 or 2 after a mistake, and 130 after Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a legacy code page has no → or −
    # Exiting by an exception clears half-made files.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with interruptible(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("note", message)
            app(args=arguments, prog_name="nuvgym")
    except KeyboardInterrupt:
        sys.exit(130)
    except (ValueError, OSError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename and f"{error.filename}: {error.strerror}"
        place = f" ({users_line(error)})" if users_line(error) else ""
        say("error", (named or str(error) or "there is not enough memory for this") + place)
        sys.exit(1)
    except Exception as error:
        if not users_line(error):
            raise
        say("error", located(error))
        sys.exit(1)
    finally:
        signal.signal(signal.SIGTERM, previous)
