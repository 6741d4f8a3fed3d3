"""Everything that a fit of amounts knows, and its saved file."""

import os
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from bayes_bm.errors import warn
from bayes_bm.formula.design import Formula
from bayes_bm.inference.diagnostics import Diagnostics
from bayes_bm.inference.spec import SEVERITY
from bayes_bm.inference.storage import write_fit
from bayes_bm.severity.cells import Parameters
from bayes_bm.severity.evidence import AmountVerdict
from bayes_bm.severity.spec import SeveritySpec


@dataclass(frozen=True, eq=False)
class AmountRecord:
    """A posterior with its context. It holds nothing about any one policy."""

    spec: SeveritySpec
    formula: Formula
    idata: xr.DataTree
    diagnostics: Diagnostics
    verdict: AmountVerdict
    settings: dict[str, Any]  # those of Settings
    data: dict[str, Any]  # its size and fingerprint, the cap, the money's date, a claim's spread
    findings: tuple[str, ...]
    versions: dict[str, str]

    @property
    def uses_history(self) -> bool:
        return self.verdict.outcome == "amounts_predict"

    def values(self) -> dict[str, np.ndarray]:
        """Return the draws by name, chain after chain."""
        found = self.idata["posterior"].data_vars.items()
        return {str(name): x.values.reshape(-1, *x.shape[2:]) for name, x in found}

    def draws(self) -> Parameters:
        return Parameters.of(self.values())

    def warn_if_unreliable(self) -> None:
        """Repeat the fit's problems wherever numbers are drawn from it."""
        for problem in self.diagnostics.problems:
            warn(f"In the model of amounts: {problem}")

    def save(self, path: str | os.PathLike[str]) -> None:
        saved = {
            "kind": SEVERITY,
            "spec": self.spec._table(),
            "formula": self.formula.to_dict(),
            "diagnostics": asdict(self.diagnostics),
            "verdict": asdict(self.verdict),
            **{name: getattr(self, name) for name in ("settings", "data", "findings", "versions")},
        }
        write_fit(self.idata, saved, path)

    @classmethod
    def of_saved(cls, saved: dict[str, Any], idata: xr.DataTree, kind: type[SeveritySpec]) -> Self:
        return cls(
            kind._of_table(saved["spec"]),
            Formula.from_dict(saved["formula"]),
            idata,
            Diagnostics.from_dict(saved["diagnostics"]),
            AmountVerdict(**saved["verdict"]),
            saved["settings"],
            saved["data"],
            tuple(saved["findings"]),
            saved["versions"],
        )
