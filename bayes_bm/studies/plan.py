"""What a study is: settings, one replication, and the way from replications to a table."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_bm.errors import BayesBMError, held_back

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Row = dict[str, Any]  # plain JSON values
type Task = tuple[int, int]  # the number of a setting, and of a replication


@dataclass(frozen=True, eq=False)
class Plan:
    """A study. Its functions stand at module level, so that a spawned process can import them.

    Attributes
    ----------
    design
        What is simulated and fitted, in words. A checkpoint keeps it, and so notices a change.
    replications
        The default number: one for all settings, or one for each.
    replicate
        From a generator and one setting's keywords to a row for each fit or test.
    summarise
        From all rows, failed ones included, to the study's table.
    draw
        From that table and the rows to the figure.
    batch
        Replications that a worker takes at once: about a second's worth.
    """

    name: str
    design: str
    settings: Sequence[Row]
    replications: int | tuple[int, ...]
    replicate: Callable[..., list[Row]]
    summarise: Callable[[pd.DataFrame], pd.DataFrame]
    draw: Callable[[pd.DataFrame, pd.DataFrame], "Figure"]
    batch: int

    def tasks(self, replications: int | None) -> list[Task]:
        """List every replication of every setting, by default in the study's own numbers."""
        counts = np.broadcast_to(replications or self.replications, len(self.settings))
        return [(setting, each) for setting, count in enumerate(counts) for each in range(count)]


def attempt(work: Callable[[], Row], **labels: Any) -> Row:
    """Return the labels with the result of one fit, or with the reason why there is none."""
    with warnings.catch_warnings(record=True) as caught, held_back() as held:
        try:
            row = work() | {"failure": ""}
        except (BayesBMError, ArithmeticError, np.linalg.LinAlgError) as error:
            row = {"failure": str(error) or type(error).__name__}
    # A variance at or near zero is a result here, and in many settings the right one.
    said = dict.fromkeys([*held.values(), *(str(each.message) for each in caught)])
    doubts = [text for text in said if "estimated at zero" not in text and "from zero" not in text]
    return labels | {"warning": " ".join(doubts)} | row


def describe(rows: pd.DataFrame, by: list[str], quantities: Sequence[str]) -> pd.DataFrame:
    """Return each quantity's mean, sd and Monte Carlo error, and the fits used and failed."""
    long = rows.reindex(columns=[*by, "failure", *quantities]).melt(
        [*by, "failure"], var_name="quantity", ignore_index=False
    )
    long = long.sort_index(kind="stable").assign(failed=lambda each: each["failure"] != "")
    long["value"] = long["value"].astype(float)
    table = long.groupby([*by, "quantity"], sort=False).agg(
        mean=("value", "mean"),
        sd=("value", "std"),
        se=("value", "sem"),
        replications=("value", "count"),
        failed=("failed", "sum"),
    )
    return table.reset_index()
