"""What a model of amounts is, apart from any data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, Self

from bayes_bm.errors import SpecError
from bayes_bm.formula.syntax import check_formula
from bayes_bm.inference.priors import Priors, as_table
from bayes_bm.inference.spec import SEVERITY, SPEC_FORMAT, InToml, check_priors, settings_of

VARIANCES = ("policy_var", "period_var", "claim_var")  # of log amounts


@dataclass(frozen=True)
class SeveritySpec(InToml):
    formula: str = "1"
    cap: float | None = field(default=None, kw_only=True)
    inflation: float = field(default=0.0, kw_only=True)
    policy_effect: bool = field(default=True, kw_only=True)
    priors: Priors = field(default_factory=Priors, kw_only=True)

    def __post_init__(self) -> None:
        check_formula(self.formula)
        if self.cap is not None and not _number(self.cap) > 0:
            raise SpecError(f"The cap on a claim must be a positive number, not {self.cap!r}.")
        if not -0.5 < _number(self.inflation) < 1:
            raise SpecError(
                f"inflation is a yearly rate, such as 0.03 for 3%, not {self.inflation!r}."
            )
        if not isinstance(self.policy_effect, bool):
            raise SpecError(f"policy_effect must be True or False, not {self.policy_effect!r}.")
        object.__setattr__(self, "priors", check_priors(self.priors, SEVERITY, self.variances))

    @property
    def variances(self) -> tuple[str, ...]:
        """The names of the model's variances."""
        return VARIANCES[not self.policy_effect :]

    def _table(self) -> dict[str, Any]:
        return {
            "format": SPEC_FORMAT,
            "model": SEVERITY,
            "formula": self.formula,
            **({} if self.cap is None else {"cap": float(self.cap)}),
            "inflation": float(self.inflation),
            "policy_effect": self.policy_effect,
            "priors": as_table(self.priors),
        }

    @classmethod
    def _of_table(cls, table: Mapping[str, Any]) -> Self:
        if table.get("model") != SEVERITY:
            raise SpecError(f'A spec of claim amounts has the line: model = "{SEVERITY}"')
        return cls(**settings_of(table, [each.name for each in fields(cls)]))


def _number(value: Any) -> float:
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
