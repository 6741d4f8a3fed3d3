from pathlib import Path

import numpy as np
import pytest
from fixed import panel_of
from scipy import stats

import bayes_bm as bm
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.spec import MODELS

SPECS = Path(__file__).parents[2] / "models"


@pytest.fixture(scope="module")
def panel():
    return panel_of(bm.simulate(300, rating_factors=True, seed=1))


def resolve(model, panel):
    return JointPrior.resolve(Problem.pose(model, panel))


@pytest.mark.parametrize("name", MODELS)
def test_each_shipped_spec_states_the_defaults(name, panel):
    shipped = bm.Model.from_toml(SPECS / f"{name}.toml")
    assert shipped.name == name
    assert resolve(shipped, panel).to_dict() == resolve(bm.Model(name), panel).to_dict()


def test_a_spec_survives_toml(tmp_path):
    priors = bm.Priors(
        alpha=bm.Prior("gamma", shape=2, rate=3),
        terms={"region[T.Île]": bm.Prior("student_t", nu=3, mu=0, sigma=1)},
    )
    model = bm.Model("nb_shared", "region", mixing="gamma", priors=priors)
    (tmp_path / "m.toml").write_text(model.to_toml(), encoding="utf-8")
    assert bm.Model.from_toml(tmp_path / "m.toml") == model


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('model = "nb_sharde"', "Did you mean 'nb_shared'"),
        ('model = "nb"\nformla = "x"', "Did you mean 'formula'"),
        ('formula = "x"', "names no model"),
        ('model = "nb"\nformat = 4', "Upgrade"),
        ('model = "nb"\nmixing = "normal"', "Unknown mixing"),
        ('model = "nb"\n[priors]\nalhpa = {dist="exponential", rate=1}', "Did you mean 'alpha'"),
        ('model = "nb"\n[priors]\nshared_var = {dist="exponential", rate=1}', "takes no prior"),
        ('model = "nb"\n[priors]\nalpha = {dist="exponential", mu=1}', "takes rate"),
        ('model = "nb"\n[priors]\nalpha = {dist="exponential", rate=-1}', "must be positive"),
        ('model = "nb"\n[priors]\nalpha = {dist="normal", mu=0, sigma=1}', "does not suit"),
        ('model = "nb"\n[priors]\nalpha = 3', "must be a Prior"),
        ('model = "nb"\nformula = 3', "must be text"),
        ("model = nb", "not a UTF-8 TOML file"),
    ],
)
def test_a_faulty_spec_is_explained(tmp_path, text, message):
    (tmp_path / "m.toml").write_text(text)
    with pytest.raises(bm.SpecError, match=message) as caught:
        bm.Model.from_toml(tmp_path / "m.toml")
    assert "m.toml" in str(caught.value)


def test_a_formula_in_a_spec_cannot_run_code(tmp_path):
    mark = tmp_path / "mark"
    (tmp_path / "m.toml").write_text(f"model = 'nb'\nformula = \"open('{mark.as_posix()}', 'w')\"")
    with pytest.raises(bm.SpecError):
        bm.Model.from_toml(tmp_path / "m.toml")
    assert not mark.exists()


def test_a_prior_for_an_unknown_term_is_an_error(panel):
    priors = bm.Priors(terms={"milage": bm.Prior("normal", mu=0, sigma=1)})
    with pytest.raises(bm.SpecError, match="Did you mean 'mileage'"):
        resolve(bm.Model("nb", "mileage", priors=priors), panel)


def test_prior_draws_follow_the_stated_distributions(panel):
    priors = bm.Priors(
        terms={"mileage": bm.Prior("normal", mu=0.3, sigma=0.01)},
        alpha=bm.Prior("exponential_sd", rate=2),
        beta=bm.Prior("normal", mu=0, sigma=2),
    )
    prior = resolve(bm.Model("nb_shared", "mileage + driver_age", priors=priors), panel)
    others = prior.draw(np.random.default_rng(1), 5000)
    beta = others["beta"]
    for draws, law in (
        (beta[:, 1], stats.norm(0.3, 0.01)),
        (beta[:, 2] * panel.frame["driver_age"].std(), stats.norm(0, 2)),
        (np.sqrt(others["shared_var"]), stats.halfnorm()),
        (np.sqrt(others["alpha"]), stats.expon(scale=0.5)),
    ):
        assert stats.kstest(draws, law.cdf).pvalue > 0.001
