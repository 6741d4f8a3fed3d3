"""Rating with refinements, against the plain model that each reduces to for one policy."""

import numpy as np
import pandas as pd
import pytest
from fixed import classed_book, fixed_fit, panel_of

import bayes_bm as bm

BOOK = classed_book(30)
PANEL = panel_of(BOOK)
SLOPES = {"bus": 0.6, "car": -0.5, "van": -0.1}  # their mean is zero
ZONES = [0.3, -0.2, 0.0, 0.1, -0.4]
YEARS = [0.2, 0.0, -0.3, 0.1]
RATES = ["prior_frequency", "bm", "theta_lower", "theta_upper", "buhlmann_z", "p_no_claim"]


def by_class(panel=PANEL, mixing="lognormal"):
    model = bm.Model("nb_shared", variance="kind", mixing=mixing)
    slopes = list(SLOPES.values())
    return fixed_fit(model, panel, [-0.5], shared_var=0.7, alpha=0.4, variance_slopes=slopes)


def plain(kind=None, mixing="lognormal", panel=PANEL, beta=-0.5):
    ratio = np.exp(SLOPES.get(kind, 0))
    v = 0.7 * ratio if mixing == "gamma" else 1.7**ratio - 1
    return fixed_fit(bm.Model("nb_shared", mixing=mixing), panel, [beta], shared_var=v, alpha=0.4)


def pooled():
    model = bm.Model("nb_shared", "(1 | zone)")
    return fixed_fit(model, PANEL, [-0.5], shared_var=0.7, alpha=0.4, pooled=ZONES, pooled_sd=[0.4])


def with_calendar(panel=PANEL, draws=2000):
    steps = np.full(draws, 0.2)
    model = bm.Model("nb_shared", calendar=True)
    return fixed_fit(
        model, panel, [-0.5], shared_var=0.7, alpha=0.4, calendar=YEARS, calendar_sd=steps
    )


@pytest.mark.parametrize("mixing", ["lognormal", "gamma"])
@pytest.mark.parametrize("kind", SLOPES)
def test_a_class_is_rated_as_a_book_with_its_variance(kind, mixing):
    fit, alone = by_class(mixing=mixing), plain(kind, mixing)
    own = BOOK.loc[BOOK["kind"] == kind, "policy"].unique()
    renewals = pd.DataFrame({"policy": [*own, 999], "kind": kind})
    renewals["exposure"] = 1.0
    rates = fit.rate(PANEL, renewals)
    pd.testing.assert_frame_equal(rates[RATES], alone.rate(PANEL, renewals)[RATES])
    assert rates["shared_var"].tolist() == pytest.approx([alone.record.draws().shared_var[0]] * 11)
    for options in ({"frequency": 0.3}, {}):
        table = fit.coefficient_table(profile={"kind": kind}, **options)
        pd.testing.assert_frame_equal(table, alone.coefficient_table(**options))
    story = fit.explain(PANEL, own[0])
    pd.testing.assert_frame_equal(story.next_period, alone.explain(PANEL, own[0]).next_period)
    assert "first period's class" in repr(story)
    row = fit.credibility_by_class(PANEL).loc["kind", kind]
    expected = [
        each.rate(PANEL).loc[own, "buhlmann_z"].mean() for each in (alone, plain(None, mixing))
    ]
    assert row[["buhlmann_z", "buhlmann_z_common"]].tolist() == pytest.approx(expected)
    assert (row["policies"], row["shared_var"]) == pytest.approx((10, rates["shared_var"].iloc[0]))


def test_a_later_change_of_class_does_not_rewrite_the_past():
    moved = BOOK.assign(kind=BOOK["kind"].where(BOOK["period"] == 2020, "bus"))
    renewals = moved[moved["period"] == 2023]
    assert by_class().rate(panel_of(moved), renewals).equals(by_class().rate(PANEL))


def test_two_classes_in_the_first_period_count_by_exposure_in_any_order():
    rows = {"policy": 1, "period": 2020, "claims": [1, 0], "exposure": [0.25, 0.75]}
    frame = pd.DataFrame(rows | {"kind": ["bus", "car"]})
    for each in (frame, frame[::-1]):
        found = by_class(mixing="gamma").rate(panel_of(each))["shared_var"].item()
        assert found == pytest.approx(0.7 * np.exp(0.25 * 0.6 - 0.75 * 0.5))


def test_without_a_class_the_figures_say_that_they_are_the_averages():
    table = by_class().coefficient_table(frequency=0.3)
    assert table["bm"].equals(plain().coefficient_table(frequency=0.3)["bm"])
    assert "average class" in table.attrs["notes"][-1]
    with pytest.warns(bm.BayesBMWarning, match="average class"):
        bm.Scale(levels=4).relativities(by_class(), frequency=0.3)
    with pytest.raises(bm.SpecError, match="one shared variance"):
        plain().credibility_by_class(PANEL)


def test_a_scale_mixes_the_classes():
    scale = bm.Scale(levels=6, up=2)
    parts = [scale.relativities(plain(kind), PANEL) for kind in SLOPES]
    share = sum(each["share"] for each in parts) / 3
    relativity = sum(each["share"] * each["relativity"] for each in parts) / 3 / share
    found = scale.relativities(by_class(), PANEL)
    assert found["share"].tolist() == pytest.approx(share.tolist(), rel=2e-3)
    assert found["relativity"].tolist() == pytest.approx(relativity.tolist(), rel=2e-3)


def test_a_pooled_level_is_an_offset_and_an_unseen_one_is_at_the_mean():
    offset = panel_of(BOOK.assign(tariff=np.exp(ZONES)[BOOK["zone"] - 10]))
    pd.testing.assert_frame_equal(pooled().rate(PANEL), plain(panel=offset).rate(offset))
    renewals = pd.DataFrame({"policy": [1, 98, 99], "zone": ["10", "77", "14.0"], "exposure": 1})
    with pytest.warns(bm.BayesBMWarning, match="never saw: '77', for policy 98.*mean"):
        found = pooled().rate(PANEL, renewals)["prior_frequency"]
    assert found.tolist() == pytest.approx(np.exp(-0.5 + np.array([0.3, 0.4**2 / 2, -0.4])))
    table = pooled().rating_factors(PANEL).loc["(1 | zone)"]
    assert table["relativity"].tolist() == pytest.approx(np.exp(np.subtract(ZONES, 0.08)))
    assert table["claims"].tolist() == BOOK.groupby("zone")["claims"].sum().tolist()


def test_past_years_have_their_levels_and_next_year_walks_on_from_the_last():
    offset = panel_of(BOOK.assign(tariff=np.exp(YEARS)[BOOK["period"] - 2020]))
    found, expected = with_calendar().rate(PANEL), plain(panel=offset).rate(offset)
    assert found["bm"].tolist() == pytest.approx(expected["bm"].tolist())
    assert found["frequency"].tolist() == pytest.approx(expected["frequency"].tolist(), rel=1e-3)
    width = np.log(found["frequency_upper"] / found["frequency_lower"])
    assert width.tolist() == pytest.approx([2 * 1.645 * 0.2] * 30, rel=0.01)


def test_the_whole_book_shares_next_years_level_and_a_total_without_it_says_so():
    panel = panel_of(classed_book(1500))
    with_it, without = with_calendar(panel, 400).predict(panel), plain(panel=panel).predict(panel)
    spread = (with_it.total.std() / with_it.total.mean()).item()
    assert spread == pytest.approx(np.sqrt(np.expm1(0.2**2) + 0.04**2), rel=0.1)
    assert with_it.notes == ()
    assert "calendar=True" in repr(without)
    assert without.total.attrs["notes"] == list(without.notes)


def test_a_year_after_the_fit_is_one_step_on_and_changes_no_other_policy():
    later = pd.concat([BOOK, BOOK[BOOK["policy"] == 1].tail(1).assign(period=2024)])
    with pytest.warns(bm.BayesBMWarning, match="no level for 2024"):
        found = with_calendar().rate(panel_of(later))
    others = {"index": 1, "columns": "in_force"}
    pd.testing.assert_frame_equal(found.drop(**others), with_calendar().rate(PANEL).drop(**others))
    assert found.at[1, "frequency_upper"] / found.at[1, "frequency_lower"] > np.exp(3.29 * 0.2)


@pytest.mark.parametrize(
    "labels",
    [[1, 2, 3, 4], [10, 20, 30, 40], [f"{year}-04-01" for year in range(2020, 2024)], list("wxyz")],
)
def test_a_file_that_starts_later_finds_its_place_in_the_calendar(labels):
    book = BOOK.assign(period=np.array(labels)[BOOK["period"] - 2020])
    order = {"period_order": labels} if labels[0] == "w" else {}
    fit, late = with_calendar(panel_of(book, **order), 50), BOOK["period"] > 2021
    order = {name: each[2:] for name, each in order.items()}
    found = fit.rate(panel_of(book[late], **order))
    pd.testing.assert_frame_equal(found, with_calendar(draws=50).rate(panel_of(BOOK[late])))


def test_numbered_periods_count_back_from_the_end_of_a_dated_calendar():
    numbered = panel_of(BOOK.assign(period=BOOK["period"] - 2019))
    pd.testing.assert_frame_equal(with_calendar().rate(numbered), with_calendar().rate(PANEL))
    with pytest.warns(bm.BayesBMWarning, match="fitted to numbered periods, so 2023"):
        found = with_calendar(numbered).rate(PANEL)
    pd.testing.assert_frame_equal(found, with_calendar().rate(PANEL))


@pytest.mark.parametrize("make", [by_class, pooled, with_calendar])
def test_a_saved_fit_and_spec_come_back_whole(make, tmp_path):
    fit = make()
    fit.save(tmp_path / "fit.nc")
    (tmp_path / "spec.toml").write_text(fit.model.to_toml())
    again = bm.load(tmp_path / "fit.nc")
    assert again.model == fit.model == bm.Model.from_toml(tmp_path / "spec.toml")
    assert again.record.prior.to_dict() == fit.record.prior.to_dict()
    assert again.rate(PANEL).equals(fit.rate(PANEL))


@pytest.mark.parametrize(("make", "column"), [(by_class, "kind"), (pooled, "zone")])
def test_a_check_notices_other_values_in_a_refinements_column(make, column):
    other = panel_of(BOOK.assign(**{column: np.roll(BOOK[column], 4)}))
    with pytest.raises(bm.DataError, match=f"values of {column} differ"):
        bm.compare([make()], other)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"name": "nb", "variance": "kind"}, bm.SpecError, "nb has none"),
        ({"variance": "1"}, bm.SpecError, "must name rating factors"),
        ({"variance": "(1 | kind)"}, bm.SpecError, "shrunk toward zero without"),
        ({"variance": "claims"}, bm.SpecError, "claims column"),
        ({"variance": "period"}, bm.DataError, "makes no classes"),
        ({"calendar": "yes"}, bm.SpecError, "True or False"),
        ({"formula": "(1 | policy)"}, bm.SpecError, "random effects"),
        ({"formula": "(1 | zoone)"}, bm.DataError, "Did you mean 'zone'"),
        (
            {"priors": {"pooled_sd": {"dist": "exponential", "rate": 1}}},
            bm.SpecError,
            "no prior on",
        ),
    ],
)
def test_a_wrong_refinement_is_explained(options, error, words):
    with pytest.raises(error, match=words):
        bm.Model(**{"name": "nb_shared"} | options).design(PANEL)


def test_a_calendar_needs_two_years_and_maximum_likelihood_says_why_not():
    with pytest.raises(bm.DataError, match="at least two years"):
        bm.Model("nb", calendar=True).fit(PANEL.subset(PANEL.period_index == 0))
    with pytest.raises(bm.SpecError, match="shrunk by a prior"):
        pooled().model.mle(PANEL)


@pytest.mark.parametrize(
    ("formula", "terms", "pooled_terms"),
    [
        ("(1|zone) + size", ["Intercept", "size"], ["zone"]),
        ("(1 | zone) - 1 + size", ["size"], ["zone"]),
        ("(1 | kind/zone) + (1 | zone:kind)", ["Intercept"], ["kind", "kind:zone"]),
        ("(1 | cut(size, [0]):I(zone > 12))", ["Intercept"], ["cut(size):I(zone > 12)"]),
    ],
)
def test_pooled_terms_are_read_as_lme4_reads_them(formula, terms, pooled_terms):
    data = bm.Model("nb", formula).design(PANEL)
    assert (list(data["term"].values), list(data["pooled_term"].values)) == (terms, pooled_terms)
