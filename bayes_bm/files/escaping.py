"""The apostrophe that stops a spreadsheet from running text in a CSV file, put on and taken off."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_bm.files.cells import may_hold

# A spreadsheet that expects another delimiter starts a new cell at a semicolon or tab, too.
_CELL_START = r"(^|[;\t\r\n])"
# Text that already has the apostrophe gets another, so that taking one off is always right.
_FORMULA = "(['\" \u00a0]*[=+\\-@＝＋－＠])"
_NEGATIVE_NUMBER = r"-[0-9]+(?:\.[0-9]+)?"


def escape(text: pd.Series) -> pd.Series:
    """Put an apostrophe before whatever a spreadsheet would take for a formula.

    >>> escape(pd.Series(["A-1", "-5", "=A1", "a;@b"])).tolist()
    ['A-1', '-5', "'=A1", "a;'@b"]
    """
    escaped = text.str.replace(_CELL_START + _FORMULA, r"\1'\2", regex=True)
    return escaped.mask(text.str.fullmatch(_NEGATIVE_NUMBER), text)


def unescape(text: pa.Array) -> pa.Array:
    """Undo `escape`, and the ``="007"`` with which exports keep an id's leading zeros."""
    if not may_hold(text, "'="):
        return text
    text = pc.replace_substring_regex(text, r'^="([^"]*)"$', r"\1")
    return pc.replace_substring_regex(text, f"{_CELL_START}'{_FORMULA}", r"\1\2")
