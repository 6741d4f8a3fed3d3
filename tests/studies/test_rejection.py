import numpy as np
import pandas as pd

from bayes_bm.studies.rejection import POWER, REJECTION, THEOREM1


def rates(plan, setting, count):
    rng = np.random.default_rng(1)
    rows = [setting | {"replication": i} | plan.replicate(rng, **setting)[0] for i in range(count)]
    return plan.summarise(pd.DataFrame(rows)).set_index("test")["rejection_rate"]


def test_only_pinquets_test_takes_overdispersion_for_dependence():
    found = rates(THEOREM1, {"saturated_var": 0.5, "policies": 120}, 40)
    assert found["pinquet"] == 1
    assert found[["nb", "permutation"]].max() <= 0.15


def test_heavy_tails_fool_the_negative_binomial_test_too():
    found = rates(REJECTION, REJECTION.settings[2], 60)
    assert found["nb"] > 0.4
    assert found["permutation"] <= 0.15


def test_all_three_find_a_large_shared_effect():
    assert (rates(POWER, {"alpha": 0.5, "shared_var": 0.5}, 10) == 1).all()


def test_a_failure_is_neither_a_rejection_nor_an_acceptance():
    rows = pd.DataFrame({"alpha": 1.0, "replication": range(3), "failure": ["", "", "No."]})
    rows[["pinquet", "nb", "permutation"]] = [[0.01, 0.05, 0.5], [0.01, 0.06, 0.5], [np.nan] * 3]
    table = POWER.summarise(rows)
    assert list(table["rejection_rate"]) == [1, 0.5, 0]
    assert (list(table["replications"]), list(table["failed"])) == ([2] * 3, [1] * 3)
