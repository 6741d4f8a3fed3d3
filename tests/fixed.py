"""Panels and fixed posteriors, so that a test need not sample."""

import numpy as np
import pandas as pd
import xarray as xr

import bayes_bm as bm
from bayes_bm.inference.diagnostics import Diagnostics
from bayes_bm.inference.fitting import as_record
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.pymc.trace import Trace
from bayes_bm.inference.record import posterior_dataset
from bayes_bm.inference.settings import Settings
from bayes_bm.inference.spec import DIMENSIONS, reported

LGPIF_FORMULA = (
    "LnCoverage + lnDeduct + NoClaimCredit + TypeCity + TypeCounty + TypeMisc + TypeSchool"
    " + TypeTown"
)


def panel_of(frame, **columns):
    """Read a frame with the simulator's column names."""
    frame = pd.DataFrame(frame)
    roles = {role: role for role in ("exposure", "tariff") if role in frame}
    return bm.read_panel(
        frame, policy="policy", period="period", claims="claims", **roles | columns
    )


def lgpif_panel(folder):
    return bm.read_panel(folder / "lgpif.csv", policy="PolicyNum", period="Year", claims="Freq")


def fixed_fit(model, panel, beta, **variances):
    """Return a fit with the given draws. ``beta`` is terms or draws × terms; all broadcast."""
    problem = Problem.pose(model, panel)
    beta = np.atleast_2d(np.asarray(beta, float))
    rows = [np.atleast_2d(x) if n in DIMENSIONS else np.ravel(x) for n, x in variances.items()]
    size = max(map(len, [beta, *rows]))
    beta = np.broadcast_to(beta, (size, beta.shape[1])).copy()
    values = {
        name: np.full((size, np.shape(each)[-1]) if name in DIMENSIONS else size, each, float)
        for name, each in variances.items()
    }
    posterior = posterior_dataset(problem.coords, reported(model, values | {"beta": beta}), 1)
    statistics = xr.Dataset({"diverging": (("chain", "draw"), np.zeros((1, size), bool))})
    idata = Trace.from_dict({"posterior": posterior, "sample_stats": statistics})
    diagnostics = Diagnostics("nuts", 1.0, 4000.0, 4000.0, 0, 0.0, None)
    prior = JointPrior.resolve(problem)
    return bm.Fit(as_record(problem, panel, prior, idata, diagnostics, Settings(seed=1)))


def classed_book(policies=60, seed=1, **options):
    """A small book with a class ``kind``, a ``size`` and a ``zone``, none of which ever changes."""
    rng = np.random.default_rng(seed)
    book = bm.simulate(policies, 4, **{"frequency": 0.6, "alpha": 0.3} | options, seed=rng)
    own = book["policy"] - 1
    return book.assign(
        kind=np.array(["car", "van", "bus"])[own % 3],
        size=rng.normal(size=policies).round(1)[own],
        zone=rng.integers(10, 15, policies)[own],
    )
