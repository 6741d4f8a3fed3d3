"""The programs that run an exported rater: DuckDB, a PostgreSQL server and LibreOffice."""

import contextlib
import glob
import io
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import duckdb
import openpyxl
import pandas as pd
import pytest

OUTPUTS = ("prior_frequency", "bm", "frequency", "premium")


def program(name, *folders):
    found = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], *folders]))
    if found is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return found


def by_policy(table):
    return table.astype({"policy": str}).set_index("policy").sort_index().astype(float)


def on_duckdb(query, **tables):
    with duckdb.connect() as connection:
        for name, table in tables.items():
            connection.register(name, table)
        return by_policy(connection.execute(query).df())


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


@contextlib.contextmanager
def postgresql():
    """Start a server on a socket of its own, and yield a function like `on_duckdb`."""
    folders = sorted(glob.glob("/usr/lib/postgresql/*/bin"), reverse=True)
    initdb, control, psql = (program(each, *folders) for each in ("initdb", "pg_ctl", "psql"))
    user = "nobody" if os.geteuid() == 0 else None  # the server refuses to run as root

    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def call(*command, text=None):
            done = subprocess.run(
                command, input=text, user=user, cwd=folder, capture_output=True, encoding="utf-8"
            )
            assert done.returncode == 0, done.stderr
            return done.stdout

        def run(query, **tables):
            script = ""
            for name, table in tables.items():
                kinds = {"i": "integer", "f": "float8", "b": "boolean", "M": "date"}
                columns = [f"{quoted(x)} {kinds.get(table[x].dtype.kind, 'text')}" for x in table]
                script += f"CREATE TEMP TABLE {name} ({', '.join(columns)});\n"
                script += f"COPY {name} FROM STDIN (FORMAT csv);\n"
                script += f"{table.to_csv(index=False, header=False)}\\.\nANALYZE {name};\n"
            options = ["-h", folder, "-U", "rater", "-d", "postgres", "-v", "ON_ERROR_STOP=1"]
            found = call(psql, "-X", "-q", "--csv", *options, text=f"{script}{query};")
            return by_policy(pd.read_csv(io.StringIO(found), dtype={"policy": str}))

        call(initdb, "-D", "data", "-U", "rater", "-A", "trust", "-E", "UTF8", "--no-locale", "-N")
        settings = f"-k {folder} -c listen_addresses= -c fsync=off"
        call(control, "-D", "data", "-l", "log", "-w", "-o", settings, "start")
        try:
            yield run
        finally:
            call(control, "-D", "data", "-m", "immediate", "stop")


def filled(path, target, renewal, history):
    """Type one policy into a copy of the workbook, as mappings from the form's labels."""
    book = openpyxl.load_workbook(path)
    form = book["Quote"]
    for (label,) in form.iter_rows(min_row=12, max_col=1):
        for column, values in enumerate([renewal, *history], 2):
            cell = form.cell(label.row, column)
            if label.value in values and not cell.protection.locked:
                cell.value = None if pd.isna(value := values[label.value]) else value
                if isinstance(value, str):
                    cell.data_type = "s"
    book.save(target)
    return target


def recalculated(paths):
    """Return the named results of some workbooks, as LibreOffice calculates them."""
    with tempfile.TemporaryDirectory() as folder:
        profile = f"-env:UserInstallation={Path(folder, 'profile').as_uri()}"
        command = [
            program("soffice"),
            profile,
            "--headless",
            "--convert-to",
            "xlsx",
            "--outdir",
            folder,
        ]
        subprocess.run([*command, *paths], check=True, capture_output=True)
        rows = []
        for path in paths:
            book = openpyxl.load_workbook(Path(folder, path.name), data_only=True, read_only=True)
            places = {name: next(each.destinations) for name, each in book.defined_names.items()}
            rows.append(
                {
                    name.removeprefix("quoted_"): book[sheet][cell.replace("$", "")].value or ""
                    for name, (sheet, cell) in places.items()
                }
            )
            book.close()
        return rows
