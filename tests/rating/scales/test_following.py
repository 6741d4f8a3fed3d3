"""Scales with multiples, through real histories."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from fixed import panel_of

import bayes_bm as bm


def followed(scale, *histories):
    rows = [(k, year, n) for k, each in enumerate(histories) for year, n in enumerate(each, 2001)]
    return scale.follow(panel_of(pd.DataFrame(rows, columns=["policy", "period", "claims"])))


def french(*histories):
    return (100 * followed(bm.Scale.french(), *histories)["multiple"]).round().tolist()


def test_the_french_scale_gives_the_published_coefficients():
    clean = [95, 90, 85, 80, 76, 72, 68, 64, 60, 57, 54, 51, 50, 50]
    assert french(*([0] * years for years in range(1, 15))) == clean
    assert french([0] * 7 + [2], [9], [3, 0], [3, 0, 0]) == [106, 350, 185, 100]
    assert french([0] * 15 + [1], [0] * 16 + [1], [0] * 16 + [1, 1]) == [62, 50, 62]


def test_the_french_ladder_follows_the_rules_on_random_histories():
    def by_the_rules(claims):
        past = [100]
        for year, n in enumerate(claims):
            free = past[-4:] == [50] * 4 and not any(claims[year - 3 : year])
            step = Fraction(5, 4) ** int(n - free) if n else Fraction(95, 100)
            most = 100 if year and not any(claims[year - 1 : year + 1]) else 350
            past.append(min(max(int(past[-1] * step), 50), most))
        return past[-1]

    histories = np.random.default_rng(1).poisson(np.geomspace(0.02, 1, 400)[:, None], (400, 30))
    assert french(*histories) == [by_the_rules(each.tolist()) for each in histories]


def test_a_ladder_moves_each_policy_by_its_own_years():
    scale = bm.Scale(levels=4, up=2, entry=2, multiples=[0.6, 0.8, 1, 1.5])
    found = followed(scale, [0], [0, 0, 0], [0, 0, 1], [5, 0])
    assert found.to_dict("list") == {"level": [1, 0, 2, 2], "multiple": [0.8, 0.6, 1, 1]}


@pytest.mark.parametrize("multiples", [[1, 2], [1, 0, 2], "abc"])
def test_wrong_multiples_are_refused(multiples):
    with pytest.raises(bm.SpecError, match="3 positive numbers"):
        bm.Scale(levels=3, multiples=multiples)
