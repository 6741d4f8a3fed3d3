"""A small book whose every value is known, and ways to write and read it."""

import pandas as pd

from bayes_bm.data.read import read_panel

HEADER = ["Policy", "Year", "Claims", "Exposure", "Région", "Sum insured"]
ROWS = [
    ["7", 2020, 0, 0.753, "Île-de-France", 999.0],
    ["007", 2019, 0, 1.0, "NA", 1250.5],
    ["007", 2020, 2, 0.5, "NA", 1300.0],
    ["12345678901234567890", 2019, 1, 0.25, "Zürich", 2500000.75],
    ["Müller 1", 2019, 3, 1.0, "Zürich", 18000.0],
]
ROLES = {"policy": "Policy", "period": "Year", "claims": "Claims"}


def book():
    return pd.DataFrame(ROWS, columns=HEADER)


def book_text(delimiter=",", number=str):
    cells = [
        [number(each) if isinstance(each, float) else str(each) for each in row] for row in ROWS
    ]
    return "".join(delimiter.join(row) + "\n" for row in [HEADER, *cells])


def assert_is_book(source, **options):
    """Read a copy of the book, compare every value, and return the notes."""
    panel = read_panel(source, **ROLES, exposure="Exposure", **options)
    covariates = panel.covariates(HEADER[4:])
    found = zip(
        panel.policies[panel.policy_index],
        panel.periods[panel.period_index],
        panel.claims,
        panel.exposure,
        *(covariates[name] for name in HEADER[4:]),
        strict=True,
    )
    assert [list(row) for row in found] == ROWS
    assert panel.fingerprint == read_panel(book(), **ROLES, exposure="Exposure").fingerprint
    return " ".join(panel.notes)


def save(folder, content, name="book.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read_text(folder, text, **options):
    """Read text whose columns are called id, t and n."""
    return read_panel(
        save(folder, text), **{"policy": "id", "period": "t", "claims": "n"} | options
    )


def read_columns(columns, **options):
    """Read a frame with the given columns, and fill in whichever of id, t and n it lacks."""
    size = len(next(iter(columns.values())))
    frame = pd.DataFrame({"id": range(size), "t": 2020, "n": 0} | columns)
    return read_panel(frame, policy="id", period="t", claims="n", **options)
