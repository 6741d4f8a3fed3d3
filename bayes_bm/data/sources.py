"""Turn whatever the user has into a table."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_bm.data.cells import Cells
from bayes_bm.data.options import Options, check_size
from bayes_bm.data.table import FRAME, Table


def load_table(source: Any, wanted: Sequence[str], options: Options) -> Table:
    """Load a file or frame."""
    typed = isinstance(source, pd.DataFrame)
    frame = source if typed else pd.read_csv(source, dtype=str, keep_default_na=False)
    name = FRAME if typed else Path(source).name
    check_size(len(frame), name)
    columns = [
        Cells.of(column) if column.dtype in (object, "str") else column
        for _, column in frame.items()
    ]
    numbers = np.arange(len(frame)) + (1 if typed else 2)
    return Table(name, [str(each) for each in frame.columns], columns, numbers, typed, ",")
