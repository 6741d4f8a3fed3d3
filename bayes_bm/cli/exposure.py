"""The option ``--exposure`` of the commands that price: a column's name, or how much to price."""

import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from bayes_bm.cli.options import Reading, RenamedColumns, in_panel, load_history

if TYPE_CHECKING:
    from bayes_bm.data.panel import Panel
    from bayes_bm.fit import Fit


@dataclass(frozen=True)
class PricedColumns(RenamedColumns):
    """Those of a file that is priced, where ``--exposure`` may also say how much of it."""

    exposure: Annotated[
        list[str] | None,
        in_panel("Columns")(
            "The exposure, if not as at fitting. Or what to price of each policy: 'latest' for its "
            "latest year's exposure, or a number. Repeat it for both.",
            "COLUMN",
        ),
    ] = None  # type: ignore[assignment]

    def load(
        self, fit: "Fit", file: Path, reading: Reading, amount: str | None
    ) -> tuple["Panel", Any]:
        """Return the history, and the exposure to price. A column of that name comes first."""
        given = self.exposure or []
        asked = [each for each in given if re.fullmatch(r"latest|\d+\.?\d*|\.\d+", each)]
        if asked and _has_column(
            file, asked[-1], self.policy or fit.record.columns.policy, reading
        ):
            asked.pop()
        name = next((each for each in reversed(given) if each not in asked), None)
        panel = load_history(
            fit, file, RenamedColumns(**asdict(self) | {"exposure": name}), reading, amount
        )
        return panel, (asked[-1] if asked[-1] == "latest" else float(asked[-1])) if asked else None


def _has_column(file: Path, name: str, policy: str, reading: Reading) -> bool:
    """Say whether a file of policies has a column of that name."""
    from bayes_bm.files.options import Options
    from bayes_bm.files.sources import load_table
    from bayes_bm.files.table import name_key

    options = {x: value for x, value in reading.given().items() if x in vars(Options())}
    return name_key(name) in map(name_key, load_table(file, [policy], Options.of(options)).names)
