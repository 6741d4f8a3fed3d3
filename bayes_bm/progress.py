"""Progress bars that appear only on long work, and only where somebody is watching."""

import os
import sys

from tqdm import tqdm


def progress_bar(description: str, total: int) -> tqdm:
    """Return a bar for a ``with`` block; ``BAYES_BM_PROGRESS`` set to 0 or 1 forces it."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = os.environ.get("BAYES_BM_PROGRESS", "1" if watched else "0") != "0"
    return tqdm(
        desc=description,
        total=total,
        disable=not shown,
        delay=1.0,
        leave=False,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
    )
