"""Files that hold tables but cannot be read here, each with the way to export one."""

import re

from bayes_bm.errors import DataError

_KINDS = {
    rb"SQLite format 3\x00": (
        "an SQLite database",
        'sqlite3 -header -csv FILE "SELECT * FROM claims" > claims.csv',
    ),
    rb"(?s).{8}DUCK.\x00": ("a DuckDB database", "COPY claims TO 'claims.parquet'"),
    rb"(?s).{4}Standard (Jet|ACE) DB": ("an Access database", "External Data > Export > Excel"),
    rb"PGDMP[\x00-\x09]": (
        "a dump of a PostgreSQL database",
        r"pg_restore, and then in psql \copy claims TO 'claims.csv' CSV HEADER",
    ),
    rb"--\r?\n-- PostgreSQL database dump|-- (MySQL|MariaDB) dump|PRAGMA foreign_keys": (
        "a dump of a database",
        "the database's own export to CSV, once it is restored",
    ),
    rb"TAPE\x00": ("a backup of an SQL Server database", "bcp, once it is restored"),
    rb"[\x03\x30\x83\x8b][\x00-\xff][\x01-\x0c][\x01-\x1f](?s:.{8})\x00\x00": (
        "a dBase database file",
        "a spreadsheet program",
    ),
    rb"(?s).{0,200}ASCII SPSS PORT FILE": ("an SPSS portable file", "SPSS or PSPP, saved as .sav"),
    rb"\*\*COMPRESSED\*\*": ("a SAS file from PROC CPORT", "PROC CIMPORT, which gives .sas7bdat"),
}


def refuse_foreign(start: bytes, source: str) -> None:
    """Refuse a file that begins as one of these does."""
    for magic, (kind, way) in _KINDS.items():
        if re.match(magic, start):
            raise DataError(
                f"{source} is {kind}. Export the table from it, for example with: {way}. In "
                "Python you can also load it, as with pandas.read_sql, and pass the data frame."
            )
