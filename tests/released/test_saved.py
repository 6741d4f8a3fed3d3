"""Fits and specs that a release saved still open, and rate as they did."""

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


SECOND = KEPT.with_name("format_2")


def rated(fit):
    """Rate as the kept premiums of format 2 were rated."""
    columns = {name: name for name in ("policy", "period", "claims", "exposure")}
    panel, options = bm.read_panel(SECOND / "history.csv", **columns), {"severity": 2500}
    if not isinstance(fit, bm.Fit):
        names = {name: name for name in ("policy", "period", "amount")}
        options = {"severity": fit, "losses": bm.read_losses(SECOND / "losses.csv", **names)}
        fit = bm.load(SECOND / "plain.nc")
    renewals = {"latest": None, "renewals": SECOND / "renewals.csv"}
    return pd.concat({name: fit.rate(panel, each, **options) for name, each in renewals.items()})


@pytest.mark.parametrize("path", sorted(SECOND.glob("*.nc")), ids=lambda path: path.stem)
def test_a_fit_of_format_2_opens_whole_and_gives_its_premiums(path, tmp_path):
    fit = bm.load(path)
    assert type(fit.model).from_toml(path.with_suffix(".toml")) == fit.model
    fit.save(tmp_path / "again.nc")
    again = bm.load(tmp_path / "again.nc")
    assert (again.model, again.diagnostics, again.seed) == (fit.model, fit.diagnostics, fit.seed)
    assert again.idata.equals(fit.idata)
    expected = pd.read_csv(path.with_name(f"{path.stem}_premiums.csv"), index_col=[0, 1])
    for each in (fit, again):
        np.testing.assert_allclose(
            rated(each)[expected.columns].astype(float), expected.astype(float), rtol=1e-5
        )
