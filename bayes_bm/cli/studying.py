"""The command ``study``."""

from pathlib import Path
from typing import Annotated

import typer

from bayes_bm.cli import options as o

_NAMES = (
    "table1, theorem1, simulation1, simulation2, power, rejection, or all for these six; "
    "bayes; calibration; samplers."
)


def study(
    name: Annotated[str, typer.Argument(help=_NAMES)],
    *,
    out: Annotated[Path, typer.Option(help="The folder for tables, figure and checkpoint.")],
    replications: Annotated[
        int | None, typer.Option(help="For each setting; by default the paper's number.")
    ] = None,
    seed: Annotated[int, typer.Option(help="One seed gives one result.")] = 1,
    cores: Annotated[int | None, typer.Option(help="Worker processes; by default all.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="Run on this Dask scheduler.", metavar="ADDRESS")
    ] = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Discard the folder's checkpoint of this study.")
    ] = False,
) -> None:
    """Run one of the paper's simulation studies, or calibration. Run it again to resume."""
    from bayes_bm.studies.study import study as run

    found = run(
        name,
        out,
        replications=replications,
        seed=seed,
        cores=cores,
        client=scheduler,
        restart=restart,
    )
    for result in found.values() if isinstance(found, dict) else [found]:
        typer.echo(f"{result}\n")
        o.say(f"Wrote {', '.join(map(str, result.files))}.")
