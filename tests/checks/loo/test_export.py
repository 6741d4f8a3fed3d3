import arviz as az
import brute_force
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from fixed import fixed_fit, panel_of
from numpy.testing import assert_allclose

import bayes_bm as bm

BOOK = bm.simulate(60, 3, frequency=1, shared_var=1, alpha=0.3, seed=2)
PANEL = panel_of(BOOK.assign(policy="p" + BOOK["policy"].astype(str)))


@pytest.fixture(scope="module")
def fits():
    return {name: bm.Model(name).fit(PANEL, seed=1) for name in ("nb", "nb_shared")}


@pytest.mark.parametrize("unit", ["policy", "period", "last"])
def test_arviz_gets_our_numbers(fits, unit):
    ours = bm.compare(fits, PANEL, unit, max_refits=0)
    theirs = az.loo(bm.to_arviz(fits["nb_shared"], PANEL, unit), pointwise=True)
    assert_allclose(theirs.elpd_i, ours.pointwise["nb_shared"], atol=0.01)
    assert theirs.p == pytest.approx(ours.table.at["nb_shared", "p_loo"], abs=0.02)


def test_arviz_compares_and_plots(fits):
    plt.switch_backend("agg")
    trees = {name: bm.to_arviz(fit, PANEL, draws=250) for name, fit in fits.items()}
    theirs, ours = az.compare(trees, round_to="none"), bm.compare(fits, PANEL).table
    assert theirs.index.tolist() == ours.index.tolist()
    columns = ["elpd", "se", "elpd_diff", "dse"]
    assert_allclose(theirs[columns].to_numpy(float), ours[columns], atol=0.5)
    for plot in (az.plot_ppc_rootogram, az.plot_loo_pit):
        assert plot(trees["nb_shared"], backend="matplotlib").viz["figure"].item().axes
    plt.close("all")


def test_the_tree_is_labelled_seeded_and_can_be_saved(fits, tmp_path):
    fit = fits["nb_shared"]
    tree = bm.to_arviz(fit, PANEL, "period", draws=10)
    assert tree["observed_data"]["claims"].values.tolist() == PANEL.claims.tolist()
    assert tree["log_likelihood"]["period"].values.tolist() == PANEL.frame["period"].tolist()
    assert_allclose(tree["posterior"]["alpha"], fit.idata["posterior"]["alpha"][:, ::100])
    assert "log_likelihood" not in fit.idata.children
    assert tree.equals(bm.to_arviz(fit, PANEL, "period", draws=10))
    assert not tree.equals(bm.to_arviz(fit, PANEL, "period", draws=10, seed=2))
    tree.to_netcdf(tmp_path / "tree.nc", engine="h5netcdf")
    assert xr.load_datatree(tmp_path / "tree.nc", engine="h5netcdf").equals(tree)


def test_replicates_follow_the_distribution_that_is_scored():
    frame = {"policy": [1, 1, 1, 2, 2], "period": [1, 2, 3, 1, 2], "claims": [5, 3, 0, 0, 1]}
    panel = panel_of(frame)
    fit = fixed_fit(bm.Model("nb_shared"), panel, np.zeros((40_000, 1)), shared_var=0.5, alpha=0.3)

    def replicates(unit):
        return bm.to_arviz(fit, panel, unit)["posterior_predictive"]["claims"].values[0]

    totals, periods = replicates("policy"), np.array([3, 2])
    assert_allclose(totals.mean(axis=0), periods, rtol=0.02)
    assert_allclose(totals.var(axis=0), periods * (1 + 0.3 * 1.5) + 0.5 * periods**2, rtol=0.06)
    given = [brute_force.coefficient(past, [1] * len(past), 0.5, 0.3) for past in ([5, 3], [0])]
    assert_allclose(replicates("last").mean(axis=0), given, rtol=0.03)
    chances = np.exp(bm.compare([fit], panel, "period").pointwise["nb_shared"])
    assert_allclose((replicates("period") == frame["claims"]).mean(axis=0), chances, atol=0.01)


def test_too_large_a_tree_is_refused_with_the_draws_that_fit(fits, monkeypatch):
    monkeypatch.setattr("bayes_bm.checks.loo.export.MOST_VALUES", 2400)
    with pytest.raises(bm.SpecError, match="draws=10,"):
        bm.to_arviz(fits["nb"], PANEL)
    assert bm.to_arviz(fits["nb"], PANEL, draws=10)["log_likelihood"]["claims"].size == 2400


def test_another_panel_is_refused(fits):
    with pytest.raises(bm.DataError, match="other data"):
        bm.to_arviz(fits["nb"], panel_of(BOOK))
