"""The three forms of a rater, against the model and against each other."""

import json
import warnings

import engines
import numpy as np
import openpyxl
import pandas as pd
import pytest
from raters import AWKWARD, CASES, NAMES, case, from_json

QUICK = ["nb_shared", "splines", "refined", "awkward", "fading", "fading fleets"]
EVERY = [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in CASES]


def written(name, folder, ending):
    case(name).rater.save(path := folder / f"{CASES[name][0]}{ending}")
    return path


def rows_of(name, policy):
    """One policy's renewals, history and losses, as lists of mappings."""
    own = case(name)
    tables = (own.tables[x] for x in ("renewals", "history", "losses"))
    return [x[x[own.panel.columns.policy] == int(policy)].to_dict("records") for x in tables]


@pytest.fixture(scope="module")
def server():
    with engines.postgresql() as run:
        yield run


@pytest.mark.parametrize("name", EVERY)
def test_the_query_gives_the_models_rates_and_the_json_and_the_reconciliation_give_the_querys(
    name, tmp_path
):
    own = case(name)
    found = engines.on_duckdb(written(name, tmp_path, ".sql").read_text(), **own.tables)
    assert list(found) == [x for x in engines.OUTPUTS if x in own.rates]
    np.testing.assert_allclose(
        found, own.rates[found.columns], rtol=0.03 if name in ("amounts", "totals") else 0.004
    )
    table = own.rater.reconciliation.table.rename(index=str).sort_index()
    np.testing.assert_allclose(table["rater"], found.iloc[:, -1], rtol=1e-9)
    np.testing.assert_allclose(table["model"], own.rates[found.columns[-1]], rtol=1e-9)
    saved = json.loads(written(name, tmp_path, ".json").read_text())
    for policy in found.index[::9]:
        for column, value in from_json(saved, *rows_of(name, policy)).items():
            assert value == pytest.approx(found.loc[policy, column], rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_postgresql_agrees_with_duckdb(name, server, tmp_path):
    query, tables = written(name, tmp_path, ".sql").read_text(), case(name).tables
    pd.testing.assert_frame_equal(
        server(query, **tables), engines.on_duckdb(query, **tables), rtol=1e-9
    )


def typed(name, policy):
    (renewal,), history, losses = rows_of(name, policy)
    period = case(name).panel.columns.period
    for row in history:
        own = [x["amount"] for x in losses if x[period] == row[period]]
        row |= {f"Amount of claim {k}": x for k, x in enumerate(own, 1)}
    return renewal, history


@pytest.mark.slow
def test_libreoffice_agrees_with_duckdb(tmp_path):
    paths, expected = [], []
    for name in CASES:
        own = case(name)
        prices = engines.on_duckdb(written(name, tmp_path, ".sql").read_text(), **own.tables)
        prices = prices[[len(rows_of(name, x)[0]) == 1 for x in prices.index]]
        path, new = written(name, tmp_path, ".xlsx"), own.rates["is_new"][prices.index].idxmax()
        for policy in (new, prices["bm"].idxmax()):
            paths.append(
                engines.filled(path, tmp_path / f"{len(paths)}.xlsx", *typed(name, policy))
            )
            expected.append((name, prices.loc[policy].to_dict()))
    for found, (name, prices) in zip(engines.recalculated(paths), expected, strict=True):
        assert found.pop("message") == "", name
        assert found == pytest.approx(prices, rel=1e-7), name


SPOILT = [
    ("renewals", "kind", "Car", "Next period: kind is not one from its list."),
    ("renewals", "kind", "c*", "Next period: kind is not one from its list."),
    ("renewals", "kind", None, "Next period: kind is empty."),
    ("renewals", "size", None, "Next period: size is empty."),
    ("renewals", "size", 50.0, "Next period: size is not a number that its table covers."),
    ("renewals", "exposure", -1.0, "Next period: exposure is not a positive number."),
    ("history", "kind", "boat", "History 1: kind is not one from its list."),
    ("history", "claims", None, "History 1: claims is empty."),
    ("history", "claims", -1, "History 1: claims is not a count."),
    ("history", "claims", 0.5, "History 1: claims is not a count."),
    ("history", "exposure", None, "History 1: exposure is empty."),
    ("history", "period", None, "History 1: period is empty."),
]


def spoilt_tables():
    """Each fault goes into a policy of its own, from 21 on."""
    tables = {
        x: each.astype({"size": float, "period": float})
        for x, each in case("nb_shared").tables.items()
        if x != "losses"
    }
    tables["history"] = tables["history"].astype({"claims": float})
    for policy, (table, column, value, _) in enumerate(SPOILT, 21):
        tables[table].loc[(tables[table]["policy"] == policy).idxmax(), column] = value
    return tables


@pytest.mark.parametrize("engine", ["duckdb", pytest.param("postgresql", marks=pytest.mark.slow)])
def test_a_policy_with_a_bad_cell_keeps_its_row_without_a_price(engine, request, tmp_path):
    run = engines.on_duckdb if engine == "duckdb" else request.getfixturevalue("server")
    found = run(written("nb_shared", tmp_path, ".sql").read_text(), **spoilt_tables())
    bad = found.index.astype(int).isin(range(21, 21 + len(SPOILT)))
    assert len(found) == 240
    assert found[bad].isna().all(axis=None)
    assert found[~bad].notna().all(axis=None)


@pytest.mark.slow
def test_a_bad_cell_shows_a_message_and_no_price(tmp_path):
    path, paths = written("nb_shared", tmp_path, ".xlsx"), []
    for table, column, value, _ in SPOILT:
        renewal, history = typed("nb_shared", 30)
        (renewal if table == "renewals" else history[0])[column] = value
        paths.append(engines.filled(path, tmp_path / f"{len(paths)}.xlsx", renewal, history))
    *spoilt, untouched = engines.recalculated([*paths, path])
    for found, (*_, message) in zip(spoilt, SPOILT, strict=True):
        assert found == dict.fromkeys(engines.OUTPUTS, "no price") | {"message": message}
    assert untouched["bm"] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("name", ["poisson_shared", "fading fleets"])
def test_a_history_beyond_the_nodes_gets_no_price(name, tmp_path):
    tables = dict(case(name).tables)
    tables["history"] = history = tables["history"].copy()
    history.loc[(history["policy"] == 30).idxmax(), "claims"] = 5000
    found = engines.on_duckdb(written(name, tmp_path, ".sql").read_text(), **tables)
    assert found.index[found["frequency"].isna()].tolist() == ["30"]


def test_users_text_is_never_a_formula_of_the_workbook(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        book = openpyxl.load_workbook(written("awkward", tmp_path, ".xlsx"))
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row if cell.value]
    own = {*AWKWARD, NAMES["claims"], NAMES["kind"]}
    assert own <= {cell.value for cell in cells if cell.data_type == "s"}
    formulas = " ".join(cell.value for cell in cells if cell.data_type == "f")
    assert not [text for text in own if text in formulas and text != "007"]


def test_no_sheet_has_the_name_that_excel_reserves(tmp_path):
    names = openpyxl.load_workbook(written("refined", tmp_path, ".xlsx")).sheetnames
    assert "Past" in names
    assert "History" not in names
