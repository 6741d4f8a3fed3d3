"""Everything that a fit of amounts knows, and its saved file."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from bayes_bm.inference.blocks.block import Values
from bayes_bm.inference.blocks.scalar_priors import roots
from bayes_bm.inference.priors import Priors
from bayes_bm.inference.sampled import Sampled
from bayes_bm.inference.spec import SEVERITY
from bayes_bm.periods import older
from bayes_bm.periods.clock import Clock
from bayes_bm.periods.times import Times
from bayes_bm.severity.cells import Parameters
from bayes_bm.severity.evidence import AmountVerdict
from bayes_bm.severity.spec import VARIANCES, SeveritySpec


@dataclass(frozen=True, eq=False, kw_only=True)
class AmountRecord(Sampled):
    """A fit of amounts. Its ``data`` has the cap, the money's date and a claim's spread."""

    parameters = ("beta", *VARIANCES, "mean_beta", "level", "loading")

    spec: SeveritySpec
    verdict: AmountVerdict
    findings: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return "In the model of amounts"

    @property
    def uses_history(self) -> bool:
        return self.verdict.outcome == "amounts_predict"

    @property
    def applied_priors(self) -> Priors | None:
        """The priors with their defaults filled in, which a fit of format 2 or 3 does not hold."""
        return Priors(**self.data["priors"]) if "priors" in self.data else None

    def pymc_draws(self) -> Values:
        if (priors := self.applied_priors) is None:
            return {}
        values = self.values()
        found = roots({name: getattr(priors, name) for name in self.spec.variances}, values)
        return found | {"beta_standard": values["beta"] @ np.transpose(self.data["standardiser"])}

    def _older_clock(self, history: Times | None) -> Clock:
        return older.of_format_2(history, self.data["latest"])

    def draws(self) -> Parameters:
        return Parameters.of(self.values())

    def saved(self) -> dict[str, Any]:
        own = {"kind": SEVERITY, "verdict": asdict(self.verdict), "findings": self.findings}
        return super().saved() | own

    @classmethod
    def of_saved(cls, saved: dict[str, Any], idata: xr.DataTree, kind: type[SeveritySpec]) -> Self:
        return cls(
            **cls.restored(saved),
            spec=kind._of_table(saved["spec"]),
            idata=idata,
            verdict=AmountVerdict(**saved["verdict"]),
            findings=tuple(saved["findings"]),
        )
