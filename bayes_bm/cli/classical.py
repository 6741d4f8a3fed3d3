"""The command ``buhlmann-straub``."""

from pathlib import Path
from typing import Annotated

import typer

from bayes_bm.cli import options as o

_column = o.in_panel("Columns")


@o.with_groups
def buhlmann_straub(
    file: Annotated[
        Path,
        typer.Argument(help="One row a policy and period: CSV, xlsx, Parquet, Stata, SAS or R."),
    ],
    *,
    policy: Annotated[str, _column("The policy's id.", "COLUMN")],
    ratio: Annotated[
        str, _column("The ratio, or an expression such as 'loss / payroll'.", "COLUMN")
    ],
    weight: Annotated[
        str, _column("The ratio's volume, such as exposure. It may be an expression.", "COLUMN")
    ],
    group: Annotated[
        str | None, _column("The policy's group, for Jewell's hierarchical model.", "COLUMN")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Each policy's estimate: .csv, .parquet or .xlsx.")
    ] = None,
    as_json: o.AsJson = False,
    reading: o.FileFormat,
) -> None:
    """Estimate each policy's frequency or loss ratio by classical Bühlmann-Straub credibility."""
    from bayes_bm.checks.buhlmann_straub.run import buhlmann_straub as run
    from bayes_bm.files.output import check_table_output, write_table

    if out:
        check_table_output(out, [file])
    result = run(file, policy=policy, ratio=ratio, weight=weight, group=group, **reading.given())
    o.show(result, as_json)
    if out:
        write_table(result.table, out)
        o.say(f"Wrote {out}.")
