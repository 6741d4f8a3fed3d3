"""Turn a frame or a file into a table. A file's content gives its format, not its ending."""

import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_bm.errors import DataError, suggest
from bayes_bm.files.archives import ZIP, blocks, unpacked
from bayes_bm.files.cells import Cells, Column, cell_text
from bayes_bm.files.delimited import read_delimited
from bayes_bm.files.foreign import refuse_foreign
from bayes_bm.files.options import Options, check_size
from bayes_bm.files.packages import package_of, read_package
from bayes_bm.files.table import FRAME, Table, name_key

_OLD_EXCEL, _PARQUET, _FEATHER = b"\xd0\xcf\x11\xe0", b"PAR1", (b"ARROW1\0", b"FEA1\0")
_DAMAGED = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
_LONGEST_LINE = 1 << 24


def load_table(source: Any, wanted: Sequence[str], options: Options) -> Table:
    """Load a file or frame. The wanted column names show where its header is."""
    if isinstance(source, pd.DataFrame):
        return _from_pandas(source, FRAME)
    if isinstance(source, str | os.PathLike):
        return _from_path(Path(os.path.expanduser(source)), wanted, options)
    if type(source).__name__ == "LazyFrame":
        source = source.collect()
    if hasattr(source, "__arrow_c_stream__") and len(getattr(source, "shape", ())) == 2:
        check_size(len(source), FRAME)
        arrow = source.to_arrow() if hasattr(source, "to_arrow") else pa.table(source)
        return _from_arrow(arrow, FRAME)
    raise DataError(
        f"Cannot read a {type(source).__name__}. Give the path of a CSV, xlsx, Parquet, Feather, "
        "Stata, SAS, SPSS or R file, or a pandas or polars data frame."
    )


def _from_pandas(frame: pd.DataFrame, source: str) -> Table:
    check_size(len(frame), source)
    names = [cell_text(name) for name in frame.columns]
    try:
        columns = [_column(column) for _, column in frame.items()]
    except UnicodeEncodeError as error:
        raise DataError(
            f"{source} holds text that was decoded wrongly, {error.object[:40]!a}. Load it again "
            "with its true encoding."
        ) from None
    # After set_index or groupby, the policy and the period are in the index.
    for level, name in enumerate(frame.index.names):
        if name is not None and name_key(name) not in map(name_key, names):
            names.append(cell_text(name))
            columns.append(_column(pd.Series(frame.index.get_level_values(level))))
    if not names:
        raise DataError(f"{source} is empty. Check the code that made it.")
    return Table(source, names, columns, np.arange(1, len(frame) + 1), typed=True)


def _column(column: pd.Series) -> Column:
    if column.dtype == object:
        column = column.infer_objects()
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "U":
        column = column.astype("str")
    kept = column.dtype.kind in "biufcmM" or isinstance(column.dtype, pd.CategoricalDtype)
    return column if kept else Cells.of(column)


def _from_arrow(table: pa.Table, source: str) -> Table:
    for place, field in enumerate(table.schema):
        if pa.types.is_decimal(field.type):
            # By way of text, which rounds correctly. Whole decimals are ids or counts.
            column = table.column(place).cast(pa.string())
            kind = pa.float64() if field.type.scale else pa.int64()
            try:
                table = table.set_column(place, field.name, column.cast(kind))
            except pa.ArrowInvalid:
                table = table.set_column(place, field.name, column)
    try:
        return _from_pandas(table.to_pandas(date_as_object=False, split_blocks=True), source)
    except (pa.ArrowException, OverflowError, KeyError):
        if not (odd := [k for k, column in enumerate(table.columns) if not _converts(column)]):
            raise
    for place in odd:  # only a use of it is refused, for its missing values
        table = table.set_column(place, table.schema.names[place], pa.nulls(len(table), "double"))
    return _from_arrow(table.replace_schema_metadata(), source)


def _converts(column: pa.ChunkedArray) -> bool:
    try:
        column.to_pandas(date_as_object=False)
    except (pa.ArrowException, OverflowError, KeyError):
        return False
    return True


def _from_path(path: Path, wanted: Sequence[str], options: Options) -> Table:
    try:
        if path.is_dir():
            raise DataError(f"{path} is a folder. Name the file in it that holds the table.")
        file: IO[bytes] = path.open("rb")
    except DataError:
        raise
    except FileNotFoundError:
        raise DataError(f"There is no file {path}. {_nearest_file(path)}") from None
    except (OSError, ValueError) as error:
        raise DataError(
            f"Cannot open {str(path)[:200]}: {getattr(error, 'strerror', None) or error}. Check "
            "the path and its permissions, and close the file in other programs."
        ) from None
    with file:
        try:
            stream = file if file.seekable() else io.BytesIO(file.read())
            return _from_file(stream, path.name, wanted, options)
        except MemoryError:
            raise DataError(
                f"{path.name} does not fit in memory. Leave out columns or policies, or save it "
                "as Parquet."
            ) from None
        except _DAMAGED as error:
            raise DataError(
                f"{path.name} is damaged or cut short ({str(error).rstrip('.')}). Copy or export "
                "it again."
            ) from None


def _nearest_file(path: Path) -> str:
    try:
        hint = suggest(path.name, os.listdir(path.parent))
    except OSError:
        hint = ""
    return hint if hint.startswith("Did") else "Check the path."


def _from_file(file: IO[bytes], source: str, wanted: Sequence[str], options: Options) -> Table:
    packed = file.seek(0, os.SEEK_END)
    outer, file = file, unpacked(file, source)
    start = file.read(64)
    file.seek(0)
    refuse_foreign(start, source)
    kind = package_of(start)
    if file is not outer and (kind or start.startswith((_PARQUET, *_FEATHER, ZIP, _OLD_EXCEL))):
        file = io.BytesIO(b"".join(blocks(file, packed, source)))
    if kind:
        package, columns = read_package(kind, file, source, wanted, options)
        table = _from_pandas(pd.DataFrame({name: x.values for name, x in columns.items()}), source)
        table.package = package
        table.codes = {name: x.codes for name, x in columns.items() if x.codes is not None}
        used = [name for name in columns if name_key(name) in map(name_key, wanted)]
        table.notes += filter(None, dict.fromkeys(columns[x].note.format(name=x) for x in used))
        return table
    if start.startswith(_FEATHER):
        from pyarrow.feather import read_table

        return _from_arrow(read_table(file), source)
    if start.startswith(_PARQUET) and not start[4:5].isalnum():
        from pyarrow.parquet import ParquetFile

        parquet = ParquetFile(file)
        check_size(parquet.metadata.num_rows, source)
        try:
            return _from_arrow(parquet.read(use_pandas_metadata=True), source)
        except DataError:
            raise
        except (ValueError, KeyError, TypeError) as error:  # from pandas' notes in the file
            raise pa.ArrowInvalid(f"its description of the columns is wrong: {error}") from None
    if start.startswith((ZIP, _OLD_EXCEL)):
        from bayes_bm.files.workbook import read_workbook

        file.seek(0)
        try:
            return read_workbook(file.read(), source, wanted, options)
        except (NotImplementedError, RuntimeError) as error:  # how zipfile meets a bad header
            raise zipfile.BadZipFile(error) from None
    _check_lines(file, packed, source)
    return read_delimited(file.read(), source, wanted, options)


def _check_lines(file: IO[bytes], packed: int, source: str) -> None:
    """Apply the limit on rows while holding only one block of the file."""
    lines = unbroken = 0
    for block in blocks(file, packed, source):
        found = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
        found = found or block.count(b"\r")
        lines, unbroken = lines + found, 0 if found else unbroken + len(block)
        check_size(lines - 1, source)
        if unbroken > _LONGEST_LINE:
            raise DataError(f"{source} has no line ends. Save the table as CSV, xlsx or Parquet.")
    file.seek(0)
