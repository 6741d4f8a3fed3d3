"""How a result made of tables and sentences prints."""

import html
import json
import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd


class Printable:
    """A result made of headings, tables and sentences, for a terminal and for a notebook."""

    def _parts(self) -> list[str | pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(
            textwrap.fill(part, 100) if isinstance(part, str) else part.to_string(index_names=False)
            for part in self._parts()
        )

    def _repr_html_(self) -> str:
        return "".join(
            f"<p>{html.escape(part)}</p>"
            if isinstance(part, str)
            else part.to_html(index_names=False, border=0)
            for part in self._parts()
        )


def formatted(frame: pd.DataFrame, formats: Mapping[str, str]) -> pd.DataFrame:
    """Return the named columns as text, with a dash for a missing value."""
    columns = {
        name: ["-" if pd.isna(each) else format(each, spec) for each in frame[name]]
        for name, spec in formats.items()
    }
    return pd.DataFrame(columns, frame.index)


def as_records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a frame's rows as JSON values, with a named index and None for a missing value."""
    flat = frame.reset_index(drop=frame.index.names == [None])
    options = {"double_precision": 15, "date_format": "iso", "default_handler": str}
    return json.loads(flat.to_json(orient="records", **options))
