"""Fits and specs that a release saved still open, and rate as they did."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_bm as bm

KEPT = Path(__file__).parent / "format_1"
FITS = sorted(KEPT.rglob("*.nc"))
SPECS = sorted(KEPT.rglob("*.toml"))
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bm.BayesBMWarning")


@pytest.fixture(scope="module")
def history():
    columns = {name: name for name in ("policy", "period", "claims", "exposure")}
    return bm.read_panel(KEPT / "history.csv", **columns)


def test_each_model_is_kept():
    assert len({bm.Model.from_toml(path).name for path in SPECS}) == 6


@pytest.mark.parametrize("path", FITS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_kept_fit_gives_its_premiums_also_when_saved_again(path, history, tmp_path):
    fit = bm.load(path)
    fit.save(tmp_path / "again.nc")
    again = bm.load(tmp_path / "again.nc")
    assert (again.model, again.diagnostics, again.seed) == (fit.model, fit.diagnostics, fit.seed)
    premiums = path.with_name(f"{path.stem}_premiums.csv")
    expected = pd.read_csv(premiums, index_col=0, dtype={"policy": str})
    for each in (fit, again):
        rates = each.rate(history, severity=2500)[expected.columns]
        pd.testing.assert_frame_equal(rates, expected, rtol=1e-5, check_dtype=False)


@pytest.mark.parametrize("path", SPECS, ids=lambda path: path.stem)
def test_a_kept_spec_is_the_model_of_its_fit(path, tmp_path):
    model = bm.Model.from_toml(path)
    assert model == bm.load(path.with_suffix(".nc")).model
    (tmp_path / "again.toml").write_text(model.to_toml(), encoding="utf-8")
    assert bm.Model.from_toml(tmp_path / "again.toml") == model


SECOND, THIRD = KEPT.with_name("format_2"), KEPT.with_name("format_3")


def panel_in(folder):
    columns = {name: name for name in ("policy", "period", "claims", "exposure")}
    return bm.read_panel(folder / "history.csv", **columns)


def losses_in(folder):
    names = {name: name for name in ("policy", "period", "amount")}
    return bm.read_losses(folder / "losses.csv", **names)


def rated(fit, folder):
    """Rate as the premiums that are kept in a folder were rated."""
    panel, options = panel_in(folder), {"severity": 2500}
    if not isinstance(fit, bm.Fit):
        options = {"severity": fit, "losses": losses_in(folder)}
        fit = bm.load(folder / "plain.nc")
    renewals = {"latest": None, "renewals": folder / "renewals.csv"}
    return pd.concat({name: fit.rate(panel, each, **options) for name, each in renewals.items()})


@pytest.mark.parametrize(
    "path",
    sorted([*SECOND.glob("*.nc"), *THIRD.glob("*.nc")]),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_a_fit_of_a_later_format_opens_whole_and_gives_its_premiums(path, tmp_path):
    fit = bm.load(path)
    assert type(fit.model).from_toml(path.with_suffix(".toml")) == fit.model
    fit.save(tmp_path / "again.nc")
    again = bm.load(tmp_path / "again.nc")
    assert (again.model, again.diagnostics, again.seed) == (fit.model, fit.diagnostics, fit.seed)
    assert again.idata.equals(fit.idata)
    expected = pd.read_csv(path.with_name(f"{path.stem}_premiums.csv"), index_col=[0, 1])
    for each in (fit, again):
        found = rated(each, path.parent)[expected.columns]
        np.testing.assert_allclose(found.astype(float), expected.astype(float), rtol=1e-5)


def assert_holds(today, kept, where="the rater"):
    """Each field that was written is still there, with its value. There may be new ones."""
    if isinstance(kept, dict):
        for name in kept.keys() - {"about", "notes", "bayes_bm"}:  # those are for people
            assert name in today, f"{where} has lost {name}"
            assert_holds(today[name], kept[name], f"{where}.{name}")
    elif isinstance(kept, list):
        assert len(today) == len(kept), where
        for place, pair in enumerate(zip(today, kept, strict=True)):
            assert_holds(*pair, f"{where}[{place}]")
    else:
        assert today == (pytest.approx(kept, rel=1e-4) if isinstance(kept, float) else kept), where


@pytest.mark.parametrize("number", [1, 2])
def test_a_rater_s_json_keeps_every_field_of_its_format(number, tmp_path):
    name, options = "fading", {"severity": 2500}
    if number == 1:
        name, options = "plain", {"window": 3, "floor": 0.6, "cap": 2}
        options |= {"severity": bm.load(THIRD / "amounts.nc"), "losses": losses_in(THIRD)}
    bm.load(THIRD / f"{name}.nc").rater(panel_in(THIRD), **options).save(tmp_path / "today.json")
    kept = json.loads((THIRD / f"rater_{number}.json").read_bytes())
    assert kept["format"] == number
    assert_holds(json.loads((tmp_path / "today.json").read_bytes()), kept)
