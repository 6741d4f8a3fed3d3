"""The commands ``scale``, ``table`` and ``explain``."""

import re
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_bm.cli import options as o
from bayes_bm.cli.amounts import AmountColumn, LossFile, choose_severity
from bayes_bm.cli.exposure import PricedColumns
from bayes_bm.errors import SpecError

if TYPE_CHECKING:
    import pandas as pd

    from bayes_bm.rating.scales.scale import Scale

_ladder = partial(typer.Option, rich_help_panel="The ladder (level 0 is the best)")
_given = partial(typer.Option, rich_help_panel="Parameters, in place of a fit")

Out = Annotated[Path | None, typer.Option(help="Write the table: .csv, .parquet or .xlsx.")]


@dataclass(frozen=True)
class Ladder:
    """The arguments of `Scale`, as typed."""

    levels: Annotated[int | None, _ladder(help="The number of levels.")] = None
    down: Annotated[int | None, _ladder(help="Steps down for a clean year (default 1).")] = None
    up: Annotated[str | None, _ladder(help="Steps up a claim (default 1), or 'top'.")] = None
    entry: Annotated[int | None, _ladder(help="A newcomer's level.")] = None
    transitions: Annotated[
        Path | None,
        _ladder(help="A file of next year's levels, with the columns level, 0, 1, ... claims."),
    ] = None

    def scale(self) -> "Scale":
        from bayes_bm.rating.scales.scale import Scale

        options = asdict(self)
        if self.up is not None and self.up.isdecimal():
            options["up"] = int(self.up)
        if self.transitions is not None:
            options["transitions"] = _read_transitions(self.transitions)
        return Scale(**options)


@dataclass(frozen=True)
class Parameters:
    """A count distribution, without a fit."""

    shared_var: Annotated[float | None, _given(help="The shared effect's variance.")] = None
    alpha: Annotated[float | None, _given(help="The negative binomial's dispersion.")] = None
    saturated_var: Annotated[float | None, _given(help="The saturated effect's variance.")] = None
    mixing: Annotated[str | None, _given(help="lognormal (default) or gamma.")] = None
    saturated_mixing: Annotated[str | None, _given(help="gamma (default) or lognormal.")] = None


@o.with_groups
def scale(
    fit_file: Annotated[Path | None, typer.Argument(help="A saved fit.", metavar="[FIT]")] = None,
    file: Annotated[Path | None, typer.Argument(help="The book that the scale is for.")] = None,
    *,
    ladder: Ladder,
    frequency: Annotated[
        str | None, typer.Option(help="In place of a book, a priori frequencies: 0.1,0.3,0.5.")
    ] = None,
    weights: Annotated[str | None, typer.Option(help="Their weights: 0.6,0.3,0.1.")] = None,
    parameters: Parameters,
    years: Annotated[
        int | None, typer.Option(help="Years since entry; by default the long run.")
    ] = None,
    method: Annotated[
        str, typer.Option(help="The relativities: mean, weighted, weighted_balanced or linear.")
    ] = "mean",
    interval: o.Interval = 0.9,
    draws: Annotated[int, typer.Option(help="The most posterior draws to use.")] = 500,
    out: Out = None,
    columns: o.RenamedColumns,
    reading: o.Reading,
) -> None:
    """Give each level of a bonus-malus ladder its share of the book and its relativity."""
    from bayes_bm.model import load_counts

    _check(out, fit_file, file, ladder.transitions)
    chosen = ladder.scale()
    fitted = None if fit_file is None else load_counts(fit_file)
    result = chosen.relativities(
        fitted,
        o.load_history(fitted, file, columns, reading) if fitted and file else None,
        frequency=_numbers("--frequency", frequency),
        weights=_numbers("--weights", weights),
        years=years,
        method=method,
        interval=interval,
        draws=draws,
        **asdict(parameters),
    )
    when = "in the long run" if years is None else f"{years} year{'s' * (years != 1)} after entry"
    intervals = "" if fitted is None else f", with {interval:.0%} intervals"
    typer.echo(f"Shares and {method} relativities {when}{intervals}:")
    typer.echo(
        result.reset_index().to_string(index=False, float_format="{:.2%}".format, na_rep="-")
    )
    typer.echo(f"The average relativity is {(result['share'] * result['relativity']).sum():.2%}.")
    _write(result, out)


@o.with_groups
def table(
    fit_file: o.FitFile,
    *,
    frequency: Annotated[
        str | None, typer.Option(help="The a priori frequency, or one a year: 0.2,0.15,0.1.")
    ] = None,
    profile: Annotated[
        list[str] | None,
        typer.Option(
            help="In place of that, a rating factor's value. Repeat it for each factor, and for "
            "each year of a factor that changes.",
            metavar="COLUMN=VALUE",
        ),
    ] = None,
    years: Annotated[int | None, typer.Option(help="The most years observed (default 5).")] = None,
    max_claims: Annotated[int, typer.Option(help="The most claims.")] = 4,
    history: o.History,
    interval: o.Interval = 0.9,
    out: Out = None,
) -> None:
    """Print the bonus-malus coefficients by years observed and claims, from a saved fit."""
    from bayes_bm.model import load_counts

    _check(out, fit_file)
    result = load_counts(fit_file).coefficient_table(
        frequency=_numbers("--frequency", frequency),
        profile=_profile(profile) if profile else None,
        years=years,
        max_claims=max_claims,
        interval=interval,
        **asdict(history),
    )
    first, *rest = result["prior_claims"].xs(0, level="claims")
    typer.echo(f"Coefficients at an a priori frequency of {first:.4g}{' in year 1' * bool(rest)}:")
    typer.echo(_grid(result, "bm"))
    typer.echo(f"\n{interval:.0%} intervals:\n{_grid(result, 'bm_lower', 'bm_upper')}")
    if (result["bm_min"] < result["bm_max"]).any():
        typer.echo(f"\nFrom bm_min to bm_max:\n{_grid(result, 'bm_min', 'bm_max')}")
    if len((costs := result.filter(like="surcharge_")).columns):
        shown = costs.xs(0, level="claims").to_string(float_format="{:+.1%}".format)
        typer.echo(f"\nWhat a claim still costs, after a clean history:\n{shown}")
    typer.echo("\n".join(["", *result.attrs["notes"]]))
    _write(result, out)


@o.with_groups
def explain(
    fit_file: o.FitFile,
    file: o.ClaimsFile,
    policy_id: Annotated[str, typer.Argument(help="The policy to explain.", metavar="ID")],
    *,
    renewals: o.RenewalsFile = None,
    max_claims: Annotated[int, typer.Option(help="The most claims next period.")] = 2,
    severity: Annotated[
        str | None, typer.Option(help="The cost of a claim: a number, a column, or severity.nc.")
    ] = None,
    loss_file: LossFile,
    amount: AmountColumn = None,
    history: o.History,
    interval: o.Interval = 0.9,
    out: Out = None,
    columns: PricedColumns,
    reading: o.Reading,
) -> None:
    """Show how each period moved one policy's coefficient, and what next period could do."""
    import pandas as pd

    from bayes_bm.model import load_counts

    _check(out, fit_file, file, renewals, *loss_file.inputs(severity))
    fitted = load_counts(fit_file)
    panel, exposure = columns.load(fitted, file, reading, loss_file.totals(amount))
    story = fitted.explain(
        panel,
        policy_id,
        renewals,
        choose_severity(severity),
        max_claims=max_claims,
        interval=interval,
        losses=loss_file.load(panel, amount),
        exposure=exposure,
        **vars(history),
    )
    typer.echo(story)
    outcomes = story.next_period.reset_index().assign(
        period="next", prior_frequency=story.rate["prior_frequency"]
    )
    rows = pd.concat([story.history.reset_index().astype({"period": str}), outcomes])
    _write(rows.set_index(pd.Index([story.policy] * len(rows), name="policy")), out)


def _check(out: Path | None, *inputs: Path | None) -> None:
    from bayes_bm.files.output import check_table_output

    if out is not None:
        check_table_output(out, filter(None, inputs))


def _write(result: "pd.DataFrame", out: Path | None) -> None:
    from bayes_bm.files.output import write_table

    if out is not None:
        write_table(result, out)
        o.say(f"Wrote {out}.")


def _grid(result: "pd.DataFrame", *columns: str) -> str:
    """Lay one column, or a pair of ends, out as years × claims."""
    cells = result[list(columns)].map("{:.3f}".format).agg("-".join, axis=1)
    return cells.unstack().to_string()


def _numbers(option: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise SpecError(
            f"{option} takes numbers with commas between them, such as 0.1,0.3, not {text!r}."
        ) from None


def _profile(pairs: list[str]) -> dict[str, list[Any]]:
    profile: dict[str, list[Any]] = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not (name and equals):
            raise SpecError(f"--profile takes COLUMN=VALUE, such as region=north, not {pair!r}.")
        profile.setdefault(name.strip(), []).append(value.strip())
    # The reader keeps digits that are stored as text as a factor, which suits only codes like 01.
    for name, values in profile.items():
        if all(re.fullmatch("0|[1-9][0-9]{0,14}", value) for value in values):
            profile[name] = list(map(int, values))
    return profile


def _read_transitions(path: Path) -> "pd.DataFrame":
    from bayes_bm.data.panel import Columns
    from bayes_bm.data.read import read_renewals

    # Like renewals, the table has one row for each key and any further columns.
    rows = read_renewals(path, Columns("level", "", ""))
    key = rows.policies.name
    levels = [int(level) if str(level).isdecimal() else level for level in rows.policies]
    return rows.covariates([name for name in rows.column_names if name != key]).set_axis(levels)
