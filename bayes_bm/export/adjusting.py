"""Small changes to a part's tables, so that together they follow the model on a book."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import lsqr

from bayes_bm.export.tables import Part, Rows, Table, rounded

_DAMPING = 0.1  # against a row of the median weight, so a cell without rows stays as it is


def _design(table: Table, rows: Rows) -> sparse.csr_array:
    """Return how much each listed factor's logarithm adds to each row's."""
    places, listed = {x: x.place(rows[x.column]) for x in table.axes}, pd.Index(table.cells)
    size = len(rows[table.axes[0].column])
    found = sparse.csr_array((size, len(listed)))
    for cell, weight in table.corners(places):
        at = listed.get_indexer(cell)
        found += sparse.csr_array(
            (weight * (at >= 0) * 1.0, (np.arange(size), at.clip(0))), found.shape
        )
    return found


def adjusted(part: Part, rows: Rows, wanted: np.ndarray, exposure: np.ndarray) -> Part:
    """Fit the logarithms of the ``wanted`` values by least squares. The base's factors stay one."""
    gap = np.log(wanted / part.at(rows, len(wanted)))
    root = np.where(np.isfinite(gap), np.sqrt(exposure / np.median(exposure)), 0)
    design = sparse.hstack([_design(each, rows) for each in part.tables], format="csr")
    change = lsqr(design * root[:, None], np.nan_to_num(gap) * root, _DAMPING, 1e-8, 1e-8)[0]
    ends = np.cumsum([len(each.cells) for each in part.tables])[:-1]
    base, tables = part.base, []
    for table, own in zip(part.tables, np.split(change, ends), strict=True):
        table = replace(table, factors=table.factors * np.exp(own))
        unit = np.exp(table.logs({name: np.array([x]) for name, x in part.profile.items()})[0])
        default = table.default and rounded(table.default / unit)
        tables.append(replace(table, factors=rounded(table.factors / unit), default=default))
        base *= unit
    return replace(part, base=rounded(base), tables=tuple(tables))
