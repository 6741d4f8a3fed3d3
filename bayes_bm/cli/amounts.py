"""The options that say what a claim costs."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from bayes_bm.cli import options as o
from bayes_bm.errors import SpecError

if TYPE_CHECKING:
    from bayes_bm.data.losses import Losses
    from bayes_bm.data.panel import Panel


_option = o.in_panel("Claim amounts")


AmountColumn = Annotated[
    str | None,
    _option("The column of amounts in --losses, or without it of each row's total.", "COLUMN"),
]


@dataclass(frozen=True)
class LossFile:
    """The arguments of `read_losses`."""

    losses: Annotated[Path | None, _option("One row a claim, with the column --amount.")] = None
    losses_option: Annotated[
        list[str] | None,
        _option("For the losses, such as period=Year or sheet=Paid. Repeat it.", "NAME=VALUE"),
    ] = None

    def inputs(self, severity: str | None) -> list[Path]:
        return [Path(each) for each in (self.losses, severity) if each and Path(each).is_file()]

    def totals(self, amount: str | None) -> str | None:
        """Return the panel's column of totals, which ``--amount`` names if there is no list."""
        return None if self.losses else amount

    def load(self, panel: "Panel", amount: str | None) -> "Losses | None":
        """Read the losses, if there are any. Their other columns are named as the panel's."""
        from bayes_bm.data.read_losses import read_losses

        if self.losses is None:
            if self.losses_option:
                raise SpecError("--losses-option is about a file: give --losses.")
            return None
        if amount is None:
            raise SpecError("--losses needs --amount, its column with what each claim cost.")
        names = {"policy": panel.columns.policy, "period": panel.columns.period, "amount": amount}
        options = names | o.named_options("--losses-option", self.losses_option)
        o.say(repr(losses := read_losses(self.losses, **options)))
        return losses


@dataclass(frozen=True)
class AmountModel:
    """The arguments of `Severity`."""

    loss_formula: Annotated[str | None, _option("Their rating factors; by default --formula.")] = (
        None
    )
    loss_cap: Annotated[
        float | None, _option("The most that one claim counts for; by default it differs by class.")
    ] = None
    inflation: Annotated[float | None, _option("Their yearly rate, such as 0.03.")] = None

    def applied(self, severity: Any, formula: str) -> Any:
        """Return the severity, or the model that these options make or change."""
        from bayes_bm.severity.model import Severity

        given = {"formula": self.loss_formula, "cap": self.loss_cap, "inflation": self.inflation}
        changes: dict[str, Any] = {name: x for name, x in given.items() if x is not None}
        if not changes:
            return severity
        if not isinstance(severity, Severity | None):
            raise SpecError(
                "--loss-formula, --loss-cap and --inflation are for amounts that are yet to be "
                "modelled. Leave them out, or leave out --severity."
            )
        return replace(severity or Severity(formula), **changes)


def choose_severity(text: str | None) -> Any:
    """Read ``--severity``: a number, a column, a spec or a saved fit."""
    from bayes_bm.model import load
    from bayes_bm.severity.model import Severity, SeverityFit

    if text and o.is_spec(text):
        return Severity.from_toml(text)
    if not (text and text.lower().endswith(".nc")):
        return o.number_or_column(text)
    if not isinstance(fit := load(text), SeverityFit):
        raise SpecError(f"{text} is a fit of counts. --severity takes one of amounts: severity.nc.")
    return fit
