"""Write results so that a failure loses nothing, and users' text never runs as a formula."""

import contextlib
import csv
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_bm.errors import OutputError
from bayes_bm.files.cells import cell_text
from bayes_bm.files.escaping import escape

type PathLike = str | os.PathLike[str]

_ENDINGS = (".csv", ".parquet", ".xlsx")
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LENGTH = 1_048_576, 16_384, 32_767


def _cannot_write(
    path: PathLike, cause: object, remedy: str = "Choose another path."
) -> OutputError:
    return OutputError(f"Cannot write {os.fspath(path)}: {cause}. {remedy}")


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces ``path`` once the block has ended without an error.

    Examples
    --------
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with atomic_path(Path(folder, "note.txt")) as draft:
    ...         _ = draft.write_text("whole")
    ...     os.listdir(folder)
    ['note.txt']
    """
    # Resolved, so that a link keeps pointing at the new file.
    target = Path(os.path.realpath(check_output(path)))
    draft = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.part{target.suffix[:10]}")
    try:
        draft.touch(exist_ok=False)
        if target.exists():  # before writing, so that a private file is never open to others
            shutil.copymode(target, draft)
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        os.replace(draft, target)
    except OutputError:
        raise
    except OSError as error:
        remedy = (
            "Any earlier file is unchanged. Check that the disk has room, and that no other "
            "program has the file open."
        )
        raise _cannot_write(path, error.strerror or error, remedy) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def check_output(path: PathLike, inputs: Iterable[PathLike] = (), *, folder: bool = False) -> Path:
    """Check, before the work, that a path can be written and is not an input. Nothing is created.

    Parameters
    ----------
    inputs
        Files that must survive, under whatever name or link they are given.
    folder
        Whether the path is a folder for outputs. It and its parents need not exist yet.
    """
    if not isinstance(path, str | os.PathLike):
        raise OutputError(f"An output needs a path, not a {type(path).__name__}.")
    target = Path(os.path.expanduser(path))
    try:
        _check_target(target, inputs, folder)
    except OutputError:
        raise
    except (OSError, ValueError) as error:
        raise _cannot_write(path, getattr(error, "strerror", None) or error) from error
    return target


def _check_target(target: Path, inputs: Iterable[PathLike], folder: bool) -> None:
    real = Path(os.path.realpath(target))
    if real.exists():
        for each in map(os.path.expanduser, inputs):
            if os.path.exists(each) and real.samefile(each):
                raise _cannot_write(target, f"that would overwrite the input {each}")
        if folder != real.is_dir():
            raise _cannot_write(target, "it is not a folder" if folder else "it is a folder")
        if not folder and not real.is_file():
            raise _cannot_write(target, "it is not an ordinary file")
        if not folder:
            real.open("r+b").close()  # fails if it is read-only, or open in Excel on Windows
    home = next(each for each in (real, *real.parents) if each.exists()) if folder else real.parent
    if not home.exists():
        remedy = "Create it, or choose another path."
        raise _cannot_write(target, f"the folder {target.parent} does not exist", remedy)
    # Permissions do not show a read-only share or disk: only a trial does.
    trial = home / f".{secrets.token_hex(8)}.part"
    trial.touch(exist_ok=False)
    trial.unlink()


def check_table_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Do `check_output`, and check that the ending is one that `write_table` knows."""
    target = check_output(path, inputs)
    if target.suffix.lower() not in _ENDINGS:
        raise _cannot_write(path, "its format is unknown", "End it in .csv, .parquet or .xlsx.")
    return target


def write_text(text: str, path: PathLike) -> None:
    """Write UTF-8 text. A failed write changes nothing."""
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def write_table(frame: pd.DataFrame, path: PathLike, *, index: bool = True) -> None:
    """Write a table as CSV, Parquet or a workbook, by its ending. A failed write changes nothing.

    Text never becomes a formula. A workbook stores it as text, unchanged. In a CSV file, text that
    a spreadsheet would run gets an apostrophe in front, which `read_panel` takes off again.

    Parameters
    ----------
    index
        Whether the index, such as the policy ids of `Fit.rate`, is written as the first column.

    Examples
    --------
    >>> rates = pd.DataFrame({"bm": [0.9, 1.4]}, pd.Index(["007", "=1+1"], name="policy"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_table(rates, Path(folder, "rates.csv"))
    ...     print(Path(folder, "rates.csv").read_text())
    policy,bm
    007,0.9
    '=1+1,1.4
    """
    if not isinstance(frame, pd.DataFrame):
        raise OutputError(f"write_table needs a pandas DataFrame, not a {type(frame).__name__}.")
    ending = check_table_output(path).suffix.lower()
    flat = frame.set_axis([_heading(name) for name in frame.columns], axis="columns")
    flat = flat.reset_index(drop=not index, allow_duplicates=True)
    flat.columns, flat.attrs = [_heading(name) for name in flat.columns], {}
    if ending == ".xlsx" and (len(flat) >= _SHEET_ROWS or flat.shape[1] > _SHEET_COLUMNS):
        cause = (
            f"a sheet holds {_SHEET_ROWS - 1:,} rows and {_SHEET_COLUMNS:,} columns, and the table "
            f"has {len(flat):,} and {flat.shape[1]:,}"
        )
        raise _cannot_write(path, cause, "Write .csv or .parquet.")
    write = {".csv": _write_csv, ".parquet": _write_parquet, ".xlsx": _write_workbook}[ending]
    with atomic_path(path) as draft:
        try:
            write(flat, draft)
        except (ValueError, pa.ArrowTypeError, pa.ArrowNotImplementedError) as error:
            raise _cannot_write(path, str(error).rstrip("."), "Try another format.") from error


def _heading(name: object) -> str:
    return " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)


def _write_parquet(frame: pd.DataFrame, path: Path) -> None:
    frame.to_parquet(path, index=False)


def _write_csv(frame: pd.DataFrame, path: Path) -> None:
    header = escape(pd.Series(frame.columns, dtype="str"))
    safe, text = frame.set_axis(range(len(header)), axis="columns"), [header]
    for place in safe.columns:
        if safe[place].dtype.kind not in "biufM":
            safe[place] = escape(safe[place].astype("str"))
            text.append(safe[place])

    def holds(pattern: str) -> bool:
        return any(column.str.contains(pattern).any() for column in text)

    safe.to_csv(
        path,
        header=list(header),
        index=False,
        lineterminator="\n",
        # Without the byte-order mark, Excel reads accents in the computer's own code page.
        encoding="utf-8-sig" if holds(r"[^\x00-\x7f]") else "utf-8",
        quoting=csv.QUOTE_NONNUMERIC if holds(r"[\r;\t]") else csv.QUOTE_MINIMAL,
    )


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    import xlsxwriter

    # The writer's own scratch files go too, however the writing ends.
    with tempfile.TemporaryDirectory(
        dir=path.parent, prefix=".", ignore_cleanup_errors=True
    ) as tmp:
        book = xlsxwriter.Workbook(
            path, {"constant_memory": True, "tmpdir": tmp, "use_zip64": True}
        )
        sheet, bold = book.add_worksheet(), book.add_format({"bold": True})
        sheet.freeze_panes(1, 0)
        for place, name in enumerate(frame.columns):
            sheet.set_column(place, place, min(max(len(name) + 2, 12), 40))
            write_string(sheet, 0, place, name, bold)
        for row, values in enumerate(frame.itertuples(index=False, name=None), 1):
            for place, value in enumerate(values):
                _write_cell(sheet, row, place, value)
        try:
            book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None


def write_string(sheet: Any, row: int, place: int, text: str, *style: Any) -> None:
    """Write text into an XlsxWriter sheet, as text whatever it holds."""
    if len(text) > _CELL_LENGTH:
        raise ValueError(f"a cell holds {_CELL_LENGTH:,} characters, and {text[:20]!r}... has more")
    # Older releases of XlsxWriter take text of this shape for markup, unless it comes in pieces.
    if text.startswith("<r>") and text.endswith("</r>"):
        sheet.write_rich_string(row, place, text[0], text[1], text[2:], *style)
    else:
        sheet.write_string(row, place, text, *style)


def _write_cell(sheet: Any, row: int, place: int, value: Any) -> None:
    if isinstance(value, float | np.floating) and np.isfinite(value):
        sheet.write_number(row, place, value)
    elif isinstance(value, bool | np.bool_):
        sheet.write_boolean(row, place, bool(value))
    elif isinstance(value, int | np.integer) and abs(int(value)) < 10**11:
        sheet.write_number(row, place, value)  # Excel would show a longer id as 1.23E+11
    elif text := cell_text(value):
        write_string(sheet, row, place, text)
