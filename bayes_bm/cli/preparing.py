"""The command ``prepare``, and the options with which ``analyse`` takes the same two files."""

import functools
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_bm.cli import options as o
from bayes_bm.errors import SpecError

if TYPE_CHECKING:
    from bayes_bm.data.panel import Panel

_PANEL = "A list of policies and a list of claims"
_option = o.in_panel(_PANEL)
_column = functools.partial(_option, metavar="COLUMN")
_flag = functools.partial(typer.Option, rich_help_panel=_PANEL, show_default=False)


@dataclass(frozen=True)
class Spells:
    """The arguments of `build_panel`."""

    start: Annotated[str | None, _column("A spell's first day.")] = None
    end: Annotated[str | None, _column("A spell's end date.")] = None
    loss_date: Annotated[str | None, _column("A claim's date of loss.")] = None
    amount: Annotated[
        str | None,
        _column("A claim's cost, as paid or 'paid + reserve'. In one file, each row's total."),
    ] = None
    claim_id: Annotated[str | None, _column("What makes several payments one claim.")] = None
    item: Annotated[str | None, _column("For fleets, the vehicle, in both files.")] = None
    since: Annotated[str | None, _option("The first day that counts.", "DATE")] = None
    end_inclusive: Annotated[
        bool | None,
        _flag("--end-inclusive/--end-exclusive", help="Whether the end date is a covered day."),
    ] = None
    count_nil: Annotated[
        bool | None, _flag("--count-nil/--drop-nil", help="Nil claims count, unless dropped.")
    ] = None
    max_unplaced: Annotated[
        float | None, _option("The share of claims that may find no cover (0.1).")
    ] = None
    claim_option: Annotated[
        list[str] | None,
        _option(
            "For the claims alone, such as sheet=Claims or policy=PolNo. Repeat it.", "NAME=VALUE"
        ),
    ] = None
    unplaced: Annotated[Path | None, _option("Write the claims that were not placed.")] = None
    overlaps: Annotated[
        str | None, _option("replace, if a later row replaces earlier ones from its start; or add.")
    ] = None
    cancelled: Annotated[
        str | None, _column("The date on which cover ends, or a condition that marks such rows.")
    ] = None
    booked: Annotated[str | None, _column("The order of the transactions, or row.")] = None
    term_suffix: Annotated[
        str | None, _option("The mark before an id's term, or the term's length.", "MARK")
    ] = None
    renewal_of: Annotated[str | None, _column("The id of the term that a row renews.")] = None
    as_of: Annotated[str | None, _column("The date of a claim's snapshot, or row.")] = None
    claim_suffix: Annotated[
        str | None, _option("The mark before a claimant's number, or its length.", "MARK")
    ] = None
    count_if: Annotated[
        str | None, _option("Which claims count, such as \"fault == 'Y'\".", "CONDITION")
    ] = None

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def build(
        self, policies: Path, claims: Path, columns: o.ColumnNames, reading: o.Reading
    ) -> "Panel":
        """Join the two files, print what was done, and write out the unplaced claims."""
        from bayes_bm.data.spells.build import build_panel
        from bayes_bm.files.output import check_table_output, write_table

        options = self.given() | reading.given()
        if missing := [x for x in ("start", "end", "loss_date") if x not in options]:
            flags = ", ".join(f"--{name.replace('_', '-')}" for name in missing)
            raise SpecError(f"A list of policies and a list of claims need {flags}.")
        if columns.period or columns.claims or columns.exposure or reading.wide:
            raise SpecError(
                "The periods, claims and exposure are made from the two lists. Leave out --period, "
                "--claims, --exposure and --wide."
            )
        if options.pop("unplaced", None) and self.unplaced:
            check_table_output(self.unplaced, [policies, claims])
        for name in ("term_suffix", "claim_suffix"):
            if options.get(name, "").isdecimal():
                options[name] = int(options[name])
        options["claim_options"] = o.named_options(
            "--claim-option", options.pop("claim_option", None)
        )
        panel = build_panel(
            policies, claims, policy=columns.policy, tariff=columns.tariff, **options
        )
        o.report_reading(panel)
        o.say(f"{panel.reconciliation}")
        if self.unplaced and panel.reconciliation:
            write_table(panel.reconciliation.unplaced, self.unplaced, index=False)
            o.say(f"Wrote {self.unplaced}.")
        return panel


@o.with_groups
def prepare(
    policies: Annotated[Path, typer.Argument(help="One row for each spell of cover.")],
    claims: Annotated[Path, typer.Argument(help="One row for each claim or payment.")],
    *,
    policy: Annotated[str, _column("The policy's id, in both files.")],
    tariff: Annotated[str | None, _column("An existing tariff's annual frequency.")] = None,
    spells: Spells,
    out: Annotated[Path, typer.Option(help="The panel: .csv, .parquet or .xlsx.")] = Path(
        "panel.csv"
    ),
    losses_out: Annotated[
        Path | None, typer.Option(help="Write each placed claim's amount.")
    ] = None,
    reading: o.Reading,
) -> None:
    """Make a table by policy and year from a list of policies and a list of claims."""
    from bayes_bm.files.output import check_table_output, write_table

    outputs = [path for path in (out, losses_out, spells.unplaced) if path]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise SpecError("--out, --losses-out and --unplaced each need a file of their own.")
    for path in outputs:
        check_table_output(path, [policies, claims])
    if losses_out and not spells.amount:
        raise SpecError("--losses-out needs the column of amounts. Name it with --amount.")
    panel = spells.build(policies, claims, o.ColumnNames(policy, tariff=tariff), reading)
    write_table(panel.frame, out, index=False)
    if losses_out and panel.losses is not None:
        write_table(panel.losses.frame, losses_out, index=False)
    o.say(f"Wrote {out}. Read it with --period period --claims claims --exposure exposure.")
