"""Options that several commands share. Nothing here imports a scientific library at load."""

import functools
import inspect
import json
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, is_dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_bm.errors import SpecError

if TYPE_CHECKING:
    from bayes_bm.data.panel import Panel, Renewals
    from bayes_bm.fit import Fit
    from bayes_bm.model import Model


def in_panel(title: str) -> Callable[..., Any]:
    """Return a maker of options that ``--help`` lists under this title."""

    def option(text: str, metavar: str | None = None) -> Any:
        return typer.Option(help=text, metavar=metavar, rich_help_panel=title, show_default=False)

    return option


_column = functools.partial(in_panel("Columns"), metavar="COLUMN")
_READING = "Reading the file (guessed unless given)"
_reading = in_panel(_READING)
_pricing = in_panel("Pricing")
_sampling = functools.partial(typer.Option, rich_help_panel="Sampling")

ClaimsFile = Annotated[
    Path, typer.Argument(help="Claims by policy and period: CSV, xlsx, Parquet, Stata, SAS or R.")
]
FitFile = Annotated[Path, typer.Argument(help="A saved fit.", metavar="FIT")]
FormulaText = Annotated[
    str | None,
    typer.Option(help="The rating factors, such as 'region + bs(age, df=4) + (1 | postcode)'."),
]
MixingName = Annotated[
    str | None, typer.Option(help="The shared effect's distribution: lognormal (default) or gamma.")
]
Seed = Annotated[int | None, typer.Option(help="One seed gives one result.")]
Interval = Annotated[float, typer.Option(help="The probability of each interval.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")]
RenewalsFile = Annotated[
    Path | None, typer.Option(help="Next period's policies, covariates and exposure.")
]


@dataclass(frozen=True)
class FileFormat:
    """Overrides for what the reader guesses of any file."""

    sheet: Annotated[str | None, _reading("The workbook's sheet.")] = None
    encoding: Annotated[str | None, _reading("Such as utf-8 or cp1250.")] = None
    delimiter: Annotated[str | None, _reading("Between fields, such as ';'.")] = None
    decimal: Annotated[str | None, _reading("The decimal mark: '.' or ','.")] = None
    thousands: Annotated[str | None, _reading("The thousands separator.")] = None
    header_row: Annotated[int | None, _reading("The header's row, counted from 1.")] = None

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}


@dataclass(frozen=True)
class Reading(FileFormat):
    """The same, and for the periods and covariates of a claims file."""

    day_first: Annotated[
        bool | None,
        typer.Option(
            "--day-first/--month-first",
            help="Whether 01/02/2024 is in February.",
            rich_help_panel=_READING,
            show_default=False,
        ),
    ] = None
    period_order: Annotated[
        list[str] | None, _reading("Each period's label, earliest first. Repeat it.", "LABEL")
    ] = None
    group_periods: Annotated[
        str | None, _reading("For months, quarters or dates: year, or none to keep each apart.")
    ] = None
    valuation_date: Annotated[str | None, _reading("The last day that counts.", "DATE")] = None
    years: Annotated[
        str | None,
        _reading("Whether years are the calendar's or each policy's: calendar or policy."),
    ] = None
    factors: Annotated[list[str] | None, _reading("Read it as text. Repeat it.", "COLUMN")] = None
    numbers: Annotated[list[str] | None, _reading("Read it as numbers. Repeat it.", "COLUMN")] = (
        None
    )
    drop_missing: Annotated[
        list[str] | None, _reading("Drop rows where this covariate is missing.", "COLUMN")
    ] = None

    wide: Annotated[
        bool | None,
        typer.Option(
            "--wide",
            help="There is a column for each year, as in --claims 'NbClaim*'.",
            rich_help_panel=_READING,
        ),
    ] = None


@dataclass(frozen=True)
class ColumnNames:
    """The columns of a claims file."""

    policy: Annotated[str, _column("The policy's id.")]
    period: Annotated[str | None, _column("The year, date or period label.")] = None
    claims: Annotated[str | None, _column("The number of claims.")] = None
    exposure: Annotated[str | None, _column("Time at risk, in years.")] = None
    tariff: Annotated[str | None, _column("An existing tariff's annual frequency.")] = None


@dataclass(frozen=True)
class RenamedColumns:
    """The columns of a claims file, where they differ from those that a fit remembers."""

    policy: Annotated[str | None, _column("The policy's id, if not as at fitting.")] = None
    period: Annotated[str | None, _column("The period, if not as at fitting.")] = None
    claims: Annotated[str | None, _column("The claims, if not as at fitting.")] = None
    exposure: Annotated[str | None, _column("The exposure, if not as at fitting.")] = None
    tariff: Annotated[str | None, _column("The tariff, if not as at fitting.")] = None


@dataclass(frozen=True)
class Refinements:
    """What a model has beyond the paper's, apart from the pooled terms of its formula."""

    variance: Annotated[
        str | None, typer.Option(help="Rating factors by which the shared variance differs.")
    ] = None
    calendar: Annotated[
        bool | None,
        typer.Option("--calendar/--no-calendar", help="A level for each year, drawn forward."),
    ] = None
    fading: Annotated[
        bool | None,
        typer.Option("--fading/--no-fading", help="Let old claims count for less than new ones."),
    ] = None

    def applied(self, models: list["Model"]) -> list["Model"]:
        """Give each to the models that can have it."""
        from bayes_bm.inference.spec import with_fading, with_variance

        if self.calendar is not None:
            models = [replace(each, calendar=self.calendar) for each in models]
        return with_fading(with_variance(models, self.variance), self.fading)


@dataclass(frozen=True)
class Sampling:
    """The arguments of `Model.fit`."""

    draws: Annotated[int, _sampling(help="Draws kept from each chain.")] = 1000
    chains: Annotated[int, _sampling(help="The number of chains.")] = 4
    seed: Annotated[int | None, _sampling(help="One seed gives one result.")] = None
    cores: Annotated[int | None, _sampling(help="Threads to use; by default all.")] = None
    method: Annotated[str, _sampling(help="auto (Laplace proposals if sound), nuts or pymc.")] = (
        "auto"
    )
    form: Annotated[str, _sampling(help="What pymc samples: marginal or latent.")] = "marginal"
    tune: Annotated[int, _sampling(help="NUTS's tuning steps.")] = 300
    target_accept: Annotated[float, _sampling(help="NUTS's target acceptance rate.")] = 0.85
    exact: Annotated[
        bool, _sampling("--exact", help="Never use a stand-in for the likelihood.")
    ] = False


@dataclass(frozen=True)
class History:
    """Which years of a history count."""

    window: Annotated[int | None, _pricing("Count only so many years of each history.")] = None
    lag: Annotated[int, _pricing("Leave out the latest so many years of each history.")] = 0


@dataclass(frozen=True)
class Changes:
    """Today's premiums, and the limits on each one's move."""

    current: Annotated[str | None, _pricing("The column with today's premium.", "COLUMN")] = None
    max_rise: Annotated[float | None, _pricing("The most that one may rise, such as 0.25.")] = None
    max_fall: Annotated[float | None, _pricing("The most that one may fall, such as 0.15.")] = None
    rate_change: Annotated[float, _pricing("The change in their total, such as 0.03.")] = 0.0


@dataclass(frozen=True)
class Tariff:
    """What is rated, and how it becomes a premium."""

    renewals: Annotated[
        Path | None, _pricing("Next period's policies, covariates and exposure.")
    ] = None
    renewals_option: Annotated[
        list[str] | None,
        _pricing("A reading option for the renewals, such as sheet=2027. Repeat it.", "NAME=VALUE"),
    ] = None
    severity: Annotated[
        str | None, _pricing("The cost of a claim: a number, a column, or severity.nc.")
    ] = None
    floor: Annotated[float | None, _pricing("The lowest coefficient to charge.")] = None
    cap: Annotated[float | None, _pricing("The highest coefficient to charge.")] = None

    def inputs(self) -> list[Path]:
        return [self.renewals] if self.renewals else []

    def load_renewals(self, panel: "Panel") -> "Renewals | None":
        """Read the renewals, if there are any, and print what was guessed."""
        from bayes_bm.data.renewing import as_renewals

        if self.renewals is None:
            return None
        options = named_options("--renewals-option", self.renewals_option)
        renewals = as_renewals(self.renewals, panel.columns, **options)
        report_reading(renewals)
        return renewals


@dataclass(frozen=True)
class Pricing(Tariff):
    """The same, for premiums that come with intervals."""

    interval: Annotated[float, _pricing("The probability of each interval (0.9).")] = 0.9


def named_options(flag: str, pairs: list[str] | None) -> dict[str, Any]:
    """Read the reading options of a second file, each given as NAME=VALUE."""
    options: dict[str, Any] = {}
    for pair in pairs or []:
        name, equals, value = pair.partition("=")
        if not equals:
            raise SpecError(f"{flag} takes NAME=VALUE, not {pair!r}.")
        name = name.replace("-", "_")
        if name in ("factors", "numbers", "drop_missing"):
            options.setdefault(name, []).append(value)
        elif name == "day_first":
            options[name] = {"true": True, "false": False}.get(value.lower(), value)
        else:
            options[name] = int(value) if name == "header_row" and value.isdecimal() else value
    return options


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of options: typer sees its fields, the command the whole.

    Where the command has an option of a field's name, that field keeps its default.
    """
    signature = inspect.signature(command)
    groups: dict[str, Any] = {
        name: each.annotation
        for name, each in signature.parameters.items()
        if is_dataclass(each.annotation)
    }
    own = signature.parameters.keys() - groups.keys()
    fields = {
        name: {x: each for x, each in inspect.signature(group).parameters.items() if x not in own}
        for name, group in groups.items()
    }
    flat = [
        part.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, each in signature.parameters.items()
        for part in (fields[name].values() if name in groups else [each])
    ]

    @functools.wraps(command)
    def expanded(**options: Any) -> None:
        for name, group in groups.items():
            options[name] = group(**{field: options.pop(field) for field in fields[name]})
        command(**options)

    expanded.__signature__ = signature.replace(parameters=flat)  # type: ignore[attr-defined]
    expanded.__annotations__ = {each.name: each.annotation for each in flat}
    return expanded


def say(message: str) -> None:
    """Tell the user something that is not the result, and so keep ``--json`` output clean."""
    typer.echo(message, err=True)


def show(result: Any, as_json: bool) -> None:
    """Print a result."""
    typer.echo(json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else result)


def load_panel(
    file: Path,
    columns: ColumnNames,
    reading: Reading,
    amount: str | None = None,
    fitted: Mapping[str, Any] | None = None,
) -> "Panel":
    """Read a claims file, with any options of a fitted book, and print what was guessed."""
    from bayes_bm.data.read import read_alike

    if columns.claims is None:
        raise SpecError("Name the column with the number of claims, with --claims.")
    panel = read_alike(
        lambda: file, fitted or {}, **asdict(columns), **reading.given(), amount=amount
    )
    report_reading(panel)
    return panel


def report_reading(table: "Panel | Renewals") -> None:
    """Print what was read, and what was guessed."""
    say(f"Read {table.source}: {table.n_rows:,} rows, {table.n_policies:,} policies.")
    for note in table.notes:
        say(f"  {note}")


def load_history(
    fit: "Fit", file: Path, renamed: RenamedColumns, reading: Reading, amount: str | None = None
) -> "Panel":
    """Read a claims file by the column names and the options that the fit remembers."""
    changes = {role: name for role, name in asdict(renamed).items() if name is not None}
    columns = ColumnNames(**(asdict(fit.record.columns) | changes))
    return load_panel(file, columns, reading, amount, fit.record.reading)


def is_spec(name: str) -> bool:
    """Say whether ``--model`` names a spec file."""
    return name.lower().endswith(".toml")


def choose_model(name: str, formula: str | None, mixing: str | None = None) -> "Model":
    """Return the model of that name or in that spec file. The options given override a spec."""
    from bayes_bm.model import Model

    model = Model.from_toml(name) if is_spec(name) else Model(name)
    changes: dict[str, Any] = {"formula": formula, "mixing": mixing}
    return replace(model, **{key: value for key, value in changes.items() if value is not None})


def number_or_column(text: str | None) -> float | str | None:
    """Read ``--severity``."""
    try:
        return None if text is None else float(text)
    except ValueError:
        if re.fullmatch(r"[$€£]? ?\d[\d,.' ]*[$€£]?", str(text)):
            raise SpecError(
                f"--severity {text} is not a plain number. Write it with digits and a decimal "
                "point only, such as 2500 or 2500.50."
            ) from None
        return text
