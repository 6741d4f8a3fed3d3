"""The commands ``fit`` and ``rate``."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from bayes_bm.cli import options as o
from bayes_bm.cli.amounts import AmountColumn, LossFile, choose_severity
from bayes_bm.cli.exposure import PricedColumns
from bayes_bm.errors import DataError, SpecError


@o.with_groups
def fit(
    file: o.ClaimsFile,
    *,
    columns: o.ColumnNames,
    model: Annotated[str, typer.Option(help="A model's name, or a spec: NAME.toml.")] = "nb_shared",
    formula: o.FormulaText = None,
    mixing: o.MixingName = None,
    refinements: o.Refinements,
    out: Annotated[Path, typer.Option(help="Where to save the fit.")] = Path("fit.nc"),
    sampling: o.Sampling,
    reading: o.Reading,
) -> None:
    """Fit a model to a claims file and save the posterior."""
    from bayes_bm.files.output import check_output

    check_output(out, [file, Path(model)])
    (chosen,) = refinements.applied([o.choose_model(model, formula, mixing)])
    result = chosen.fit(o.load_panel(file, columns, reading), **asdict(sampling))
    result.save(out)
    typer.echo(result)
    o.say(f"Saved {out}.")


@o.with_groups
def rate(
    fit_file: o.FitFile,
    file: o.ClaimsFile,
    *,
    pricing: o.Pricing,
    in_force: Annotated[
        bool, typer.Option("--in-force", help="Rebalance any limits over the policies in force.")
    ] = False,
    loss_file: LossFile,
    amount: AmountColumn = None,
    out: Annotated[Path, typer.Option(help="The premiums: .csv, .parquet or .xlsx.")] = Path(
        "premiums.csv"
    ),
    columns: PricedColumns,
    reading: o.Reading,
) -> None:
    """Price next period for the policies in a claims file, from a saved fit."""
    from bayes_bm.files.output import check_table_output, write_table
    from bayes_bm.model import load_counts
    from bayes_bm.rating.limits import check_limits, limit_book

    check_table_output(
        out, [fit_file, file, *pricing.inputs(), *loss_file.inputs(pricing.severity)]
    )
    if limited := pricing.floor is not None or pricing.cap is not None:
        check_limits(pricing.floor, pricing.cap)
    fitted = load_counts(fit_file)
    panel, exposure = columns.load(fitted, file, reading, loss_file.totals(amount))
    severity, interval = choose_severity(pricing.severity), pricing.interval
    if amount and severity is None and not loss_file.losses:
        raise SpecError("--amount is for a fit of amounts. Name that too: --severity severity.nc.")
    renewals, losses = pricing.load_renewals(panel), loss_file.load(panel, amount)
    rates = fitted.rate(
        panel, renewals, severity, interval=interval, losses=losses, exposure=exposure
    )
    if refused := rates["frequency"].isna().sum():
        write_table(rates, out)
        unlimited = " The floor and cap were not applied." * limited
        raise DataError(f"Wrote {out}, but {refused:,} of its premiums are left empty.{unlimited}")
    floor, cap = pricing.floor, pricing.cap
    limits = limit_book(rates, floor, cap, in_force) if limited else None
    write_table(rates if limits is None else limits.table, out)
    book = rates[rates["in_force"]]
    which = f" from the {len(book):,} in force" * (len(book) < len(rates))
    typer.echo(
        f"Rated {len(rates):,} policies ({rates['is_new'].sum():,} new): "
        f"{book['frequency'].sum():,.1f} claims expected{which}, coefficients from "
        f"{rates['bm'].min():.2f} to {rates['bm'].max():.2f}, {interval:.0%} intervals."
    )
    if limits is not None:
        typer.echo(limits)
    o.say(f"Wrote {out}.")
