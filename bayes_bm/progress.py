"""Progress bars that appear only on long work, and only where somebody is watching."""

import os
import sys

from tqdm import tqdm


def progress_is_shown() -> bool:
    """Say whether somebody is watching; ``BAYES_BM_PROGRESS`` set to 0 or 1 forces it."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return os.environ.get("BAYES_BM_PROGRESS", "1" if watched else "0") != "0"


def progress_bar(description: str, total: int) -> tqdm:
    """Return a bar for a ``with`` block."""
    return tqdm(
        desc=description,
        total=total,
        disable=not progress_is_shown(),
        delay=1.0,
        leave=False,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
    )
