"""The commands ``backtest`` and ``sensitivity``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from bayes_bm.cli import options as o
from bayes_bm.cli.amounts import AmountColumn, AmountModel, LossFile
from bayes_bm.cli.schemes import SchemeTexts, choose_schemes
from bayes_bm.errors import SpecError


def _labels(names: list[str]) -> list[str]:
    """Name a spec by its file, without the folder unless that is all that tells two apart."""
    if len(set(names)) < len(names):
        raise SpecError(f"{max(names, key=names.count)} is given twice. Give each once.")
    stems = [Path(name).stem for name in names]
    return stems if len(set(stems)) == len(stems) else names


@o.with_groups
def backtest(
    file: o.ClaimsFile,
    *,
    columns: o.ColumnNames,
    model: Annotated[
        list[str] | None,
        typer.Option(
            help="A model's name, or a spec: NAME.toml. Repeat it.",
            show_default="poisson_shared and nb_shared",
        ),
    ] = None,
    formula: o.FormulaText = None,
    mixing: o.MixingName = None,
    refinements: o.Refinements,
    hold_out: Annotated[
        str | None, typer.Option(help="The period to forecast.", show_default="the last")
    ] = None,
    loss_file: LossFile,
    amount: AmountColumn = None,
    amounts: AmountModel,
    origins: Annotated[int, typer.Option(help="Hold out this many periods in turn.")] = 1,
    interval: o.Interval = 0.9,
    draws: Annotated[int, typer.Option(help="Draws kept from each chain.")] = 1000,
    seed: o.Seed = None,
    schemes: SchemeTexts = None,
    history: o.History,
    out: Annotated[
        Path | None, typer.Option(help="Each policy's forecasts: .csv, .parquet or .xlsx.")
    ] = None,
    as_json: o.AsJson = False,
    reading: o.Reading,
) -> None:
    """Fit on earlier periods, forecast a held-out one, and score it against the tariff alone."""
    from bayes_bm.checks.backtest.run import backtest as run
    from bayes_bm.files.output import check_table_output, write_table
    from bayes_bm.severity.model import Severity

    names = model or ["poisson_shared", "nb_shared"]
    if out:
        check_table_output(out, [file, *map(Path, names), *loss_file.inputs(None)])
    chosen = refinements.applied([o.choose_model(name, formula, mixing) for name in names])
    models = dict(zip(_labels(names), chosen, strict=True))
    panel = o.load_panel(file, columns, reading, loss_file.totals(amount))
    options: dict[str, Any] = {"origins": origins, "interval": interval, "draws": draws}
    options |= {"schemes": choose_schemes(schemes), **vars(history)}
    losses, first = loss_file.load(panel, amount), chosen[0].formula
    severity = amounts.applied(None if amount is None else Severity(first), first)
    result = run(models, panel, hold_out, seed=seed, severity=severity, losses=losses, **options)
    o.show(result, as_json)
    if out:
        write_table(result.forecasts, out, index=False)
        o.say(f"Wrote {out}.")


@o.with_groups
def sensitivity(
    fit_file: o.FitFile,
    file: o.ClaimsFile,
    *,
    alternative: Annotated[
        list[Path] | None,
        typer.Option(help="A spec whose priors and mixing replace the standard set. Repeat it."),
    ] = None,
    refits: Annotated[bool, typer.Option(help="Refit under other priors and mixing.")] = True,
    as_json: o.AsJson = False,
    columns: o.RenamedColumns,
    reading: o.Reading,
) -> None:
    """Measure how far the priors and the mixing distribution decide a saved fit's premiums."""
    from bayes_bm.checks.sensitivity.run import sensitivity as run
    from bayes_bm.model import Model, load_counts

    if alternative and not refits:
        raise SpecError("--alternative asks for a refit and --no-refits forbids it. Drop one.")
    fitted = load_counts(fit_file)
    models: dict[str, Model] | None = None if refits else {}
    if alternative:
        kept = {
            name: getattr(fitted.model, name)
            for name in ("formula", "variance", "calendar", "fading")
        }
        specs = [replace(Model.from_toml(path), **kept) for path in alternative]
        models = dict(zip(_labels([str(each) for each in alternative]), specs, strict=True))
    panel = o.load_history(fitted, file, columns, reading)
    o.show(run(fitted, panel, alternatives=models), as_json)
