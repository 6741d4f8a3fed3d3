"""The commands ``fit``, ``rate`` and ``export``."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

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


def _what_is_priced(
    fit_file: Path,
    file: Path,
    pricing: o.Tariff,
    loss_file: LossFile,
    amount: str | None,
    columns: PricedColumns,
    reading: o.Reading,
) -> tuple[Any, dict[str, Any]]:
    """Return the fit, and the arguments that `Fit.rate` and `Fit.rater` share."""
    from bayes_bm.model import load_counts
    from bayes_bm.rating.limits import check_limits

    if pricing.floor is not None or pricing.cap is not None:
        check_limits(pricing.floor, pricing.cap)
    fitted = load_counts(fit_file)
    panel, exposure = columns.load(fitted, file, reading, loss_file.totals(amount))
    severity = choose_severity(pricing.severity)
    if amount and severity is None and not loss_file.losses:
        raise SpecError("--amount is for a fit of amounts. Name that too: --severity severity.nc.")
    given = {"panel": panel, "renewals": pricing.load_renewals(panel), "severity": severity}
    return fitted, given | {"losses": loss_file.load(panel, amount), "exposure": exposure}


@o.with_groups
def rate(
    fit_file: o.FitFile,
    file: o.ClaimsFile,
    *,
    pricing: o.Pricing,
    history: o.History,
    changes: o.Changes,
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
    from bayes_bm.rating.basis.basis import Basis
    from bayes_bm.rating.changes import NEEDS_CURRENT, Change
    from bayes_bm.rating.limits import limit_book
    from bayes_bm.rating.moves import current_premiums

    check_table_output(
        out, [fit_file, file, *pricing.inputs(), *loss_file.inputs(pricing.severity)]
    )
    change = Change(changes.max_rise, changes.max_fall, changes.rate_change)
    if bool(change) != (changes.current is not None):
        raise SpecError(
            NEEDS_CURRENT if change else "--current needs --max-rise, --max-fall or --rate-change."
        )
    fitted, given = _what_is_priced(fit_file, file, pricing, loss_file, amount, columns, reading)
    floor, cap, interval, current = pricing.floor, pricing.cap, pricing.interval, None
    limited = floor is not None or cap is not None or bool(change)
    rates = fitted.rate(**given, **vars(history), interval=interval)
    if changes.current:
        basis = Basis.of(given["panel"], given["renewals"], fitted, exposure=given["exposure"])
        rates = rates.assign(current=(current := current_premiums(changes.current, basis)))
    if refused := rates["frequency"].isna().sum():
        write_table(rates, out)
        unlimited = f" The {'limits' if change else 'floor and cap'} were not applied." * limited
        raise DataError(f"Wrote {out}, but {refused:,} of its premiums are left empty.{unlimited}")
    limits = (
        limit_book(rates, floor, cap, in_force or bool(change), current, change)
        if limited
        else None
    )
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


@o.with_groups
def export(
    fit_file: o.FitFile,
    file: o.ClaimsFile,
    *,
    pricing: o.Tariff,
    history: o.History,
    loss_file: LossFile,
    amount: AmountColumn = None,
    out: Annotated[
        list[Path] | None,
        typer.Option(
            help="A file that ends in .xlsx, .sql or .json, or a folder for all three and the "
            "reconciliation; by default the folder rater. Repeat it."
        ),
    ] = None,
    columns: PricedColumns,
    reading: o.Reading,
) -> None:
    """Write a saved fit as a workbook, an SQL query and JSON, and reconcile them on a book."""
    from bayes_bm.export.rater import ENDINGS, check_ending
    from bayes_bm.files.output import check_output, write_table

    inputs, paths = [fit_file, file, *pricing.inputs(), *loss_file.inputs(pricing.severity)], []
    for each in out or [Path("rater")]:
        if each.suffix and not each.is_dir():
            paths.append(check_ending(check_output(each, inputs)))
        else:
            folder = check_output(each, inputs, folder=True)
            own = [folder / x for x in (*(f"rater{x}" for x in ENDINGS), "reconciliation.csv")]
            paths += [check_output(x, inputs) for x in own] if folder.exists() else own
    fitted, given = _what_is_priced(fit_file, file, pricing, loss_file, amount, columns, reading)
    rater = fitted.rater(**given, **vars(history), floor=pricing.floor, cap=pricing.cap)
    typer.echo(rater)
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".csv":
            write_table(rater.reconciliation.table, path)
        else:
            rater.save(path)
    if rater._plan.added(False) or rater._plan.added(True):
        for name, table in rater.inputs.items():
            paths.append(check_output(paths[0].with_name(f"rater_{name}.csv"), inputs))
            write_table(table, paths[-1], index=False)
    o.say(f"Wrote {', '.join(map(str, paths))}.")
