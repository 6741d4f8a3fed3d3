"""A rater's prices against the model's."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayes_bm.data.panel import list_policies

_TOTAL, _MOST, _ANY = 0.003, 0.025, 0.2  # differences beyond which a rater comes with a warning


@dataclass(frozen=True, eq=False, repr=False)
class Reconciliation:
    """Premiums, or frequencies where there is no severity.

    Attributes
    ----------
    table
        By policy: the price of the ``model``, that of the ``rater``, and the ``difference``, which
        is rater / model − 1.
    total
        That difference in the totals of the policies that both price.
    """

    table: pd.DataFrame
    total: float
    _name: str

    @classmethod
    def of(cls, model: pd.DataFrame, rater: pd.DataFrame) -> Self:
        name = rater.columns[-1]
        table = pd.DataFrame({"model": model[name], "rater": rater[name]})
        sums = table.dropna().sum()
        table["difference"] = (table["rater"] / table["model"] - 1).mask(
            table["model"] == 0, table["rater"]
        )
        return cls(table, float(sums["rater"] / (sums["model"] or np.nan) - 1), name)

    @property
    def largest(self) -> pd.DataFrame:
        """The ten policies that differ most."""
        return self.table.loc[self.table["difference"].abs().nlargest(10).index]

    @property
    def _usual(self) -> float:
        return float(self.table["difference"].abs().quantile(0.99))

    @property
    def _unpriced(self) -> pd.Index:
        return self.table.index[self.table["rater"].isna() & self.table["model"].notna()]

    @property
    def doubt(self) -> str | None:
        """Why the rater should not be used as it is, if there is a reason."""
        if (
            abs(self.total) <= _TOTAL
            and self.table["difference"].abs().max() <= _ANY
            and self._usual <= _MOST
            and not len(self._unpriced)
        ):
            return None
        return (
            f"The rater does not follow the model closely. {self.summary} Tables hold one value "
            "where the model averages over many, so they miss most where the fit is unsure. "
            "See the reconciliation."
        )

    @property
    def summary(self) -> str:
        """The differences in a few sentences. A rater holds them, so they name no policy."""
        gap = self.table["difference"].abs()
        text = (
            f"On {gap.count():,} policies, its total {self._name} is {self.total:+.2%} from the "
            f"model's. Half are within {gap.median():.2%}, 99% within {self._usual:.2%}, and all "
            f"within {gap.max():.2%}."
        )
        if len(unpriced := self._unpriced):
            text += f" It has no price for {len(unpriced):,}, which the reconciliation shows."
        return text

    def __repr__(self) -> str:
        formats = {"difference": "{:+.2%}".format}
        shown = self.largest.head(5).to_string(float_format="{:,.4f}".format, formatters=formats)
        text = f"{self.summary} The largest differences:\n{shown}"
        if len(unpriced := self._unpriced):
            text += f"\nWithout a price: {list_policies(unpriced)}."
        return text
