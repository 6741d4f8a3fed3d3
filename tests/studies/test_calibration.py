import numpy as np
import pandas as pd
import pytest

from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.problem import Problem
from bayes_bm.studies import calibration
from bayes_bm.studies.calibration import CALIBRATION


def test_the_prior_does_not_depend_on_the_claims():
    problem, panel = calibration._problem("nb_shared"), calibration._design()
    other = calibration.read_panel(panel.frame.assign(claims=7), **vars(panel.columns))
    priors = [JointPrior.resolve(each) for each in (problem, Problem.pose(problem.spec, other))]
    assert priors[0].to_dict() == priors[1].to_dict()


def test_a_replication_ranks_and_covers_consistently():
    (row,) = CALIBRATION.replicate(np.random.default_rng(1), model="nb_shared")
    assert (row["failure"], row["warning"], row["method"]) == ("", "", "laplace")
    for name in ("Intercept", "urban", "score", "shared_var", "alpha", "bm", "buhlmann_z", "theta"):
        distance = abs(row[f"rank_{name}"] - 99.5)
        assert distance < 97 if row[f"covered_{name}"] else distance > 80


def test_the_summary_tells_a_sound_posterior_from_a_narrow_one():
    even = np.arange(200)
    extreme = np.clip(2 * even - 100, 0, 199)
    rows = pd.DataFrame(
        {"model": "nb_shared", "method": "laplace", "failure": "", "warning": ""}, even
    )
    for name, ranks in (("sound", even), ("narrow", extreme)):
        rows[f"rank_{name}"] = ranks
        rows[f"covered_{name}"] = 1.0 * ((ranks >= 10) & (ranks < 190))
    rows.loc[0, ["method", "warning"]] = "nuts", "Diverged."
    rows.loc[200, ["model", "failure", "warning"]] = "nb_shared", "No peak.", ""
    table = CALIBRATION.summarise(rows)
    sound, narrow = table.itertuples()
    assert (sound.coverage, sound.rank_p_value) == pytest.approx((0.9, 1))
    assert max(narrow.rank_p_value, narrow.coverage_p_value) < 0.001
    assert (sound.laplace, sound.nuts, sound.warned, sound.failed) == (199, 1, 1, 1)
    assert len(CALIBRATION.draw(table, rows).axes) == 2
