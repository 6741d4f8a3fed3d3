"""The entry point: the list of commands, and failure without a traceback."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from bayes_bm import __version__
from bayes_bm.cli import (
    analysing,
    checking,
    classical,
    comparing,
    fitting,
    preparing,
    studying,
    tariffs,
)
from bayes_bm.cli.options import say
from bayes_bm.errors import BayesBMError, BayesBMWarning, each_once

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

app.command()(analysing.demo)
app.command()(analysing.analyse)
app.command()(preparing.prepare)
app.command()(fitting.fit)
app.command()(fitting.rate)
app.command()(fitting.export)
app.command()(comparing.verdict)
app.command("test")(comparing.score)
app.command()(comparing.compare)
app.command()(checking.sensitivity)
app.command()(checking.backtest)
app.command()(classical.buhlmann_straub)
app.command()(tariffs.table)
app.command()(tariffs.explain)
app.command()(tariffs.scale)
app.command()(studying.study)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"bayes-bm {__version__}")
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Experience rating of claim counts: does history predict claims, and what should each pay?"""


def main(arguments: list[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a legacy console lacks θ and α

    def show(message: Warning | str, *details: Any) -> None:
        say(f"Warning: {message}")

    with (
        warnings.catch_warnings(action="always", category=BayesBMWarning),
        each_once(),
        _seldom_collecting(),
    ):
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            app(arguments, prog_name="bayes-bm", obj=arguments)
        except SystemExit as stop:
            if stop.code == 130:
                say("Interrupted.")
            return int(stop.code or 0)
        except Exception as error:
            if os.environ.get("BAYES_BM_DEBUG"):
                raise
            say(f"Error: {_explain(error)}")
    return 1


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Importing and compiling make millions of lasting objects, which are searched in vain."""
    usual = gc.get_threshold()
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _explain(error: Exception) -> str:
    if isinstance(error, BayesBMError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Use fewer draws or terms, or a larger machine."
    return (
        f"{type(error).__name__}: {error}\nThis is a fault in bayes-bm. Run again with "
        "BAYES_BM_DEBUG=1 for the details."
    )
