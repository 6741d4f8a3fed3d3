import csv
import errno
import os
import re
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bayes_bm.data.panel import Columns
from bayes_bm.data.read import read_renewals
from bayes_bm.errors import OutputError
from bayes_bm.files.output import (
    atomic_path,
    check_output,
    check_table_output,
    write_table,
    write_text,
)

ENDINGS = [".csv", ".xlsx", ".parquet"]
RISKY = ["=1+1", "+A1", "-A1", "@SUM(A1)", "{=A1}", "'=A1", "a;=A1", "a\t=A1", "a\r=A1", '="7"']
SAFE = ["007", "-5", "A-1", "O'Brien", "Zürich", "mailto:a", "<r><f>1</f></r>", "1" * 20]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def rates(ids):
    return pd.DataFrame({"=bm": -1.5, "level": pd.Categorical(ids)}, pd.Index(ids, name="@id"))


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_no_cell_of_a_csv_file_is_a_formula(tmp_path, delimiter):
    write_table(rates([*RISKY, " =A1", "\t=A1"]), tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
    assert len(cells) > len(RISKY)
    assert [cell for cell in cells if re.match(r"\s*([=+@]|-\D)", cell)] == []


def test_safe_ids_are_written_as_they_are(tmp_path):
    write_table(rates(SAFE), tmp_path / "out.csv")
    found = pd.read_csv(tmp_path / "out.csv", dtype=str)
    assert found.to_numpy().tolist() == [[each, "-1.5", each] for each in SAFE]


def test_a_workbook_holds_text_unchanged_and_as_text(tmp_path):
    ids = [each for each in RISKY + SAFE if "\r" not in each]
    write_table(rates(ids), tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert list(sheet.values) == [("@id", "=bm", "level"), *((each, -1.5, each) for each in ids)]
    assert {cell.data_type for cell in sheet["A"] + sheet["C"] + sheet[1]} == {"s"}


def test_types_in_a_workbook(tmp_path):
    frame = pd.DataFrame({"id": [7, 2**62 + 1], "new": [True, False], "x": [np.nan, np.inf]})
    write_table(frame, tmp_path / "out.xlsx", index=False)
    found = list(openpyxl.load_workbook(tmp_path / "out.xlsx").active.values)
    assert found[1:] == [(7, True, None), (str(2**62 + 1), False, "inf")]


@pytest.mark.parametrize("ending", ENDINGS)
def test_the_reader_gets_the_ids_back(tmp_path, ending):
    write_table(rates(RISKY + SAFE), tmp_path / f"out{ending}")
    renewals = read_renewals(tmp_path / f"out{ending}", Columns("@id", "", ""))
    assert renewals.policies.tolist() == renewals.frame["level"].tolist() == RISKY + SAFE
    assert os.listdir(tmp_path) == [f"out{ending}"]


def test_limits_of_a_sheet(tmp_path):
    with pytest.raises(OutputError, match=r"holds 1,048,575 rows.*\.csv or \.parquet"):
        write_table(pd.DataFrame({"x": np.zeros(1_048_576)}), tmp_path / "out.xlsx")
    with pytest.raises(OutputError, match="32,767 characters"):
        write_table(pd.DataFrame({"x": ["a" * 40_000]}), tmp_path / "out.xlsx")
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space"), OutputError)],
)
def test_an_interrupted_write_keeps_the_earlier_file(tmp_path, fault, raised):
    def write():
        with atomic_path(tmp_path / "out.txt") as draft:
            draft.write_text("half")
            raise fault

    write_text("earlier", tmp_path / "out.txt")
    with pytest.raises(raised):
        write()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out.txt": "earlier"}


FULL_DISK = """
import pathlib, resource, sys
import numpy as np, pandas as pd, xlsxwriter
from bayes_bm.files.output import write_table
from bayes_bm.errors import OutputError
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
for path in pathlib.Path(sys.argv[1]).glob("out.*"):
    try:
        write_table(pd.DataFrame({"x": np.random.default_rng(1).random(20_000)}), path)
    except OutputError as error:
        print(error)
"""


@posix
def test_a_disk_that_fills_keeps_the_earlier_files(tmp_path):
    earlier = {f"out{ending}": "earlier" for ending in ENDINGS}
    for name, text in earlier.items():
        write_text(text, tmp_path / name)
    command = [sys.executable, "-B", "-c", FULL_DISK, tmp_path]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert result.stdout.count("Any earlier file is unchanged") == 3
    assert result.stderr == ""
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == earlier


@posix
def test_a_new_version_keeps_the_link_and_the_permissions(tmp_path):
    real, link = tmp_path / "real.txt", tmp_path / "link.txt"
    real.touch(0o600)
    link.symlink_to(real)
    write_text("new", link)
    assert (real.read_text(), real.stat().st_mode & 0o777, link.is_symlink()) == (
        "new",
        0o600,
        True,
    )


@posix
def test_an_input_is_not_overwritten_under_any_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (claims := tmp_path / "claims.csv").touch()
    os.symlink(claims, "soft.csv")
    os.link(claims, "hard.csv")
    for name in ("claims.csv", f"../{tmp_path.name}/claims.csv", "soft.csv", "hard.csv"):
        with pytest.raises(OutputError, match="overwrite the input"):
            check_table_output(name, ["absent.csv", claims])


def test_bad_paths_are_found_early_and_nothing_is_created(tmp_path):
    (file := tmp_path / "file").touch()
    for path, message in [
        (tmp_path, "it is a folder"),
        (tmp_path / "absent" / "out.csv", "does not exist"),
        (file / "out.csv", "Cannot write"),
        (tmp_path / ("x" * 300 + ".csv"), "Cannot write"),
        (tmp_path / "out.xls", r"\.csv, \.parquet or \.xlsx"),
    ]:
        with pytest.raises(OutputError, match=message):
            check_table_output(path)
    with pytest.raises(OutputError, match="not a folder"):
        check_output(file, folder=True)
    assert check_output(tmp_path / "a" / "b", folder=True) == tmp_path / "a" / "b"
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.skipif(os.name != "posix" or os.geteuid() == 0, reason="needs POSIX permissions")
def test_read_only_places(tmp_path):
    (tmp_path / "out.csv").touch(0o400)
    (tmp_path / "locked").mkdir(0o500)
    for path in (tmp_path / "out.csv", tmp_path / "locked" / "out.csv"):
        with pytest.raises(OutputError, match="Permission denied"):
            check_output(path)
