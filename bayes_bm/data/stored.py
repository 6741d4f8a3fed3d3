"""A column from Stata, SAS, SPSS or R, as its role needs it: by labels or codes, or as dates."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from bayes_bm.files.cells import matches
from bayes_bm.files.package_values import ORIGINS, unformatted_dates
from bayes_bm.files.table import Table

IDS = ("policy", "claim_id", "item", "renewal_of")
TIMES = ("period", "start", "end", "loss_date", "cancelled", "as_of")
_NUMBER = r"^-?\d*[.,]?\d+$"


def settle(table: Table, places: Mapping[str, int], numbers: Collection[int]) -> None:
    """Change the columns in place, before any row is dropped. ``numbers`` keep their codes."""
    package, roles = table.package or "", {place: role for role, place in places.items()}
    for place, name in enumerate(table.names if package else ()):
        role, column = roles.get(place), table.columns[place]
        if (codes := table.codes.pop(name, None)) is not None and not (role or place in numbers):
            labels = codes.groupby(np.asarray(table.columns[place], object)).first()
            table.meanings[place] = labels.to_dict()
        elif codes is not None:
            if place in numbers or not _by_labels(table, place, role, codes):
                table.columns[place] = column = codes
            else:
                table.notes.append(f"Read column {name!r} by its value labels (option: numbers).")
        if role in TIMES and (dates := unformatted_dates(package, column)) is not None:
            table.columns[place] = dates
            table.notes.append(
                f"Read the numbers in column {name!r} as dates of {package}, which count from "
                f"{ORIGINS[package]}."
            )


def _by_labels(table: Table, place: int, role: str | None, codes: pd.Series) -> bool:
    """Text that was encoded is in the labels, and its codes differ from file to file."""
    cells = table.cells(place)
    labels = cells.text.filter(~cells.blank)
    if len(labels) < codes.nunique():
        return False
    if role in TIMES:
        return bool(matches(labels, r"\d").all()) and not (
            codes.dtype.kind != "O" and codes.min() > 1899
        )
    return role in IDS or bool(matches(labels, _NUMBER).all())
