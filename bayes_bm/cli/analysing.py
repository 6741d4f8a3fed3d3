"""The commands ``analyse`` and ``demo``."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_bm.cli import options as o
from bayes_bm.cli.amounts import AmountModel, LossFile, choose_severity
from bayes_bm.cli.preparing import Spells
from bayes_bm.cli.quoting import command_text
from bayes_bm.cli.schemes import SchemeTexts, choose_schemes
from bayes_bm.errors import SpecError

if TYPE_CHECKING:
    from bayes_bm.analysis.result import Analysis

_DEMO_POLICIES, _DEMO_SEVERITY = 3000, 2500


@o.with_groups
def analyse(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="Claims by policy and period, or spells of cover.")],
    claim_list: Annotated[
        Path | None, typer.Argument(help="Beside spells of cover, one row a claim or payment.")
    ] = None,
    *,
    columns: o.ColumnNames,
    spells: Spells,
    out: Annotated[Path, typer.Option(help="The folder for the report, premiums and fit.")],
    formula: o.FormulaText = None,
    model: Annotated[
        list[str] | None,
        typer.Option(
            help="A model's name or a spec (NAME.toml). Repeat it. By default poisson, nb, "
            "poisson_shared and nb_shared; any of these kinds that is missing is added."
        ),
    ] = None,
    mixing: o.MixingName = None,
    refinements: o.Refinements,
    refine: Annotated[
        bool, typer.Option("--refine", help="Try refinements, and rate with those that gain.")
    ] = False,
    pricing: o.Pricing,
    loss_file: LossFile,
    amounts: AmountModel,
    history: o.History,
    changes: o.Changes,
    schemes: SchemeTexts = None,
    hold_out: Annotated[
        str | None,
        typer.Option(help="The period that the backtest forecasts; by default the last."),
    ] = None,
    skip: Annotated[
        list[str] | None,
        typer.Option(
            help="Leave out backtest, sensitivity, predictive_checks, screen or rater. Repeat it."
        ),
    ] = None,
    table_format: Annotated[str, typer.Option(help="The premiums: csv, parquet or xlsx.")] = "csv",
    draws: Annotated[int, typer.Option(help="Draws from each of four chains.")] = 1000,
    seed: o.Seed = None,
    reading: o.Reading,
) -> None:
    """Run the whole job: print the verdict, and write a report, premiums and the fit."""
    from bayes_bm.likelihood.warming import compiling_ahead

    wait = context.with_resource(compiling_ahead())
    from bayes_bm.analysis import run as analysis
    from bayes_bm.analysis.result import check_folder
    from bayes_bm.checks.verdict.run import choose_formula

    names = model or analysis.DEFAULT_MODELS
    inputs = [file, *pricing.inputs(), *(Path(name) for name in names if o.is_spec(name))]
    inputs += loss_file.inputs(pricing.severity)
    written = check_folder(out, table_format, [*inputs, *filter(None, [claim_list])])
    if spells.unplaced and spells.unplaced.resolve() in (x.resolve() for x in (*written, *inputs)):
        raise SpecError(f"--unplaced needs a file of its own, not {spells.unplaced}.")
    if claim_list is None and (given := [x for x in spells.given() if x != "amount"]):
        flag = given[0].replace("_", "-")
        raise SpecError(f"--{flag} is for two files: give the list of claims after the policies.")
    if claim_list and loss_file.losses:
        raise SpecError(
            "With two files, --amount names a column of the claims. Leave out --losses."
        )
    specs = [o.choose_model(name, None) for name in names if o.is_spec(name)]
    shared_formula = choose_formula(formula, specs)
    severity = amounts.applied(choose_severity(pricing.severity), shared_formula)
    chosen = refinements.applied([o.choose_model(name, shared_formula, mixing) for name in names])
    if claim_list is None:
        panel = o.load_panel(file, columns, reading, loss_file.totals(spells.amount))
    else:
        panel = spells.build(file, claim_list, columns, reading)
    _wait_for(wait)
    result = analysis.analyse(
        panel,
        shared_formula,
        models=dict(zip(names, chosen, strict=True)),
        renewals=pricing.load_renewals(panel),
        severity=severity,
        floor=pricing.floor,
        cap=pricing.cap,
        interval=pricing.interval,
        period=hold_out,
        skip=skip or (),
        draws=draws,
        seed=seed,
        refine=refine,
        schemes=choose_schemes(schemes),
        **vars(history),
        **vars(changes),
        losses=loss_file.load(panel, spells.amount),
    )
    chosen_seed = ["--seed", str(result.fit.seed)] if seed is None else []
    _finish(result, out, table_format, None, [*(context.obj or ["analyse"]), *chosen_seed])


def demo(
    context: typer.Context,
    out: Annotated[Path, typer.Option(help="The folder to write.")] = Path("bayes-bm-demo"),
    policies: Annotated[int, typer.Option(help="The size of the book.")] = _DEMO_POLICIES,
    seed: Annotated[int, typer.Option(help="One seed gives one book and one result.")] = 1,
) -> None:
    """Analyse a simulated motor book, to see what the tool does."""
    from bayes_bm.likelihood.warming import compiling_ahead

    wait = context.with_resource(compiling_ahead())
    from bayes_bm.analysis import run as analysis
    from bayes_bm.analysis.result import check_folder
    from bayes_bm.data.simulate import MOTOR_FORMULA, simulate
    from bayes_bm.data.spells.simulated import as_lists
    from bayes_bm.files.output import check_output, write_table

    check_folder(out, "csv")
    truth = {"frequency": 0.2, "shared_var": 0.6, "alpha": 0.8}
    book = simulate(policies, 5, **truth, rating_factors=True, seed=seed)  # type: ignore[arg-type]
    o.say(
        f"This motor book is simulated: {policies:,} policies over 5 years, with "
        f"{', '.join(f'{name} {value}' for name, value in truth.items())}."
    )
    check_output(out, folder=True).mkdir(parents=True, exist_ok=True)
    write_table(
        book.drop(columns=["true_rate", "true_theta"]), out / "simulated_claims.csv", index=False
    )
    files = out / "policies.csv", out / "claim_list.csv"
    for table, file in zip(as_lists(book, _DEMO_SEVERITY, seed), files, strict=True):
        write_table(table, file, index=False)
    spells = Spells("start", "end", "loss_date", "amount")
    panel = spells.build(*files, o.ColumnNames("policy"), o.Reading())
    options: dict[str, Any] = {"current": "premium", "seed": seed}
    _wait_for(wait)
    result = analysis.analyse(panel, MOTOR_FORMULA, **options)
    flags = {"policy": "policy", **spells.given(), "formula": MOTOR_FORMULA, **options, "out": out}
    words = [
        x for name, value in flags.items() for x in (f"--{name.replace('_', '-')}", str(value))
    ]
    title = "Experience rating of a simulated motor book"
    _finish(result, out, "csv", title, ["analyse", *map(str, files), *words])


def _wait_for(wait: Callable[[], None]) -> None:
    import bayes_bm.report.page  # noqa: F401  It is needed later, and costs nothing while waiting.

    wait()


def _finish(
    result: "Analysis", out: Path, table_format: str, title: str | None, arguments: list[str]
) -> None:
    typer.echo(f"\n{result}")
    if result.limits is not None:
        typer.echo(f"\n{result.limits}")
    command = command_text(["bayes-bm", *arguments])
    result.save(out, table_format=table_format, title=title, command=command)
    rater = ", rater.xlsx" * bool(result.rater)
    fits = ", fit.nc and severity.nc" if result.severity else " and fit.nc"
    o.say(f"\nWrote {out / 'report.html'}, with premiums.{table_format}{rater}{fits} beside it.")
