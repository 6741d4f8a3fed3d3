"""A sheet that keeps text and formulas apart, in the workbook's styles."""

from collections.abc import Iterable
from typing import Any

from xlsxwriter.utility import xl_range_abs, xl_rowcol_to_cell

from bayes_bm.export.dialects import Text
from bayes_bm.files.output import write_string

_DARK, _GREY, _LINE = "#1F3A5F", "#6B7280", "#C9CFD8"
_STYLES: dict[str, dict[str, Any]] = {
    "title": {"bold": True, "font_size": 18, "font_color": _DARK},
    "note": {"font_color": _GREY},
    "strong": {"bold": True, "font_color": _DARK},
    "head": {"bold": True, "font_color": "white", "bg_color": _DARK},
    "line": {"bottom": 1, "bottom_color": _LINE},
    "right": {"align": "right"},
    "left": {"align": "left"},
    "wrap": {"text_wrap": True, "valign": "top"},
    "input": {
        "bg_color": "#FFF8DC",
        "border": 1,
        "border_color": _LINE,
        "locked": False,
        "align": "right",
    },
    "text": {"num_format": "@"},
    "date": {"num_format": "yyyy-mm-dd"},
    "unused": {"bg_color": "#F1F3F6", "border": 1, "border_color": _LINE},
    "result": {"bg_color": "#E8F0FA"},
    "large": {"bold": True, "font_size": 14, "font_color": _DARK},
    "alarm": {"bold": True, "font_color": "#B42318"},
    "money": {"num_format": "#,##0.00"},
    "factor": {"num_format": "0.0000"},
}


class Sheet:
    """Rows and columns count from zero. A `Text` is a formula, and any string is only text."""

    def __init__(self, book: Any, name: str) -> None:
        self.name, self.own, self._book = name, book.add_worksheet(name), book
        self._formats: dict[str, Any] = {}
        self.own.hide_gridlines(2)
        self.own.set_landscape()
        self.own.fit_to_pages(1, 0)
        self.own.protect("", {"format_columns": True, "format_rows": True})

    def style(self, names: str) -> Any:
        if names not in self._formats:
            merged = {key: x for name in names.split() for key, x in _STYLES[name].items()}
            self._formats[names] = self._book.add_format({"valign": "vcenter"} | merged)
        return self._formats[names]

    def put(self, row: int, column: int, value: Any, style: str = "") -> Text:
        """Write a cell, and return its address."""
        if isinstance(value, Text):
            # Without a stored result, every program calculates it on opening.
            self.own.write_formula(row, column, f"={value}", self.style(style), "")
        elif isinstance(value, str):
            write_string(self.own, row, column, value, self.style(style))
        elif value is None:
            self.own.write_blank(row, column, None, self.style(style))
        else:
            self.own.write_number(row, column, value, self.style(style))
        return self.cell(row, column)

    def listed(
        self, row: int, column: int, head: str, values: Iterable[Any], style: str = ""
    ) -> Text:
        """Write a column under its heading, and return the range of its values."""
        values = list(values)
        side = "left" if any(isinstance(each, str) for each in values) else "right"
        self.put(row, column, head, f"head {side}")
        for k, value in enumerate(values, row + 1):
            self.put(k, column, value, f"line {side} {style}")
        width = max(len(each) for each in (head, *values) if isinstance(each, str))
        self.own.set_column(column, column, min(max(width + 3, 11), 40))
        return self.span(row + 1, column, row + len(values), column)

    def heading(self, title: str, note: str) -> None:
        self.own.set_row(0, 30)
        self.put(0, 0, title, "title")
        self.put(1, 0, note, "note")

    def cell(self, row: int, column: int) -> Text:
        return Text(f"{self.name}!{xl_rowcol_to_cell(row, column, True, True)}")

    def span(self, *corners: int) -> Text:
        return Text(f"{self.name}!{xl_range_abs(*corners)}")
