"""What was released is still there. ``surface.txt`` holds one fact a line.

At a release, add the new facts with ``python tests/released/test_surface.py``. None is removed.
"""

import inspect
import tempfile
import warnings
from dataclasses import fields, is_dataclass
from pathlib import Path

import pandas as pd
import pytest
import typer
import xarray as xr

import bayes_bm as bm
from bayes_bm.cli.main import app
from bayes_bm.data.spells.simulated import as_lists

HERE = Path(__file__).parent
COLUMNS = {name: name for name in ("policy", "period", "claims", "exposure")}
SPECS = (bm.Model, bm.Severity)


def arguments(name, function):
    """A call keeps its meaning if each argument keeps its name, its place and its default."""
    found = inspect.signature(function).parameters.values()
    for place, each in enumerate(each for each in found if each.name != "self"):
        if each.kind is each.VAR_KEYWORD:
            yield f"{name}(**)"
            continue
        yield f"{name}({each.name})"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{name}({each.name}) is at {place}"
        if each.default is each.empty:
            yield f"{name}({each.name}) is required"
        else:
            yield f"{name}({each.name}={each.default!r})"


def members(name, kind):
    if is_dataclass(kind):
        yield from (f"{name}.{each.name}" for each in fields(kind) if each.name[0] != "_")
    for member in (each for each in dir(kind) if each[0] != "_"):
        yield f"{name}.{member}"
        if inspect.isfunction(value := getattr(kind, member)) or inspect.ismethod(value):
            yield from arguments(f"{name}.{member}", value)


def pinned():
    return set((HERE / "surface.txt").read_text(encoding="utf-8").splitlines())


def in_module(name, module):
    """Yield what a public module lists or defines, and what it once did: users call those too."""
    known = pinned()
    for each, value in vars(module).items():
        defined = each[0] != "_" and getattr(value, "__module__", None) == module.__name__
        if defined or each in module.__all__ or f"{name}.{each}" in known:
            yield f"{name}.{each}", value


def names():
    public = {name: getattr(bm, name) for name in bm.__all__}
    for name in ("plots", "datasets"):
        public |= in_module(name, public[name])
    for name, value in public.items():
        yield name
        if isinstance(value, type) and issubclass(value, Exception):
            yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-3])
        elif isinstance(value, type):
            yield from members(name, value)
            if name not in ("Fit", "Panel"):  # users get these, and do not make them
                yield from arguments(name, value)
        elif callable(value):
            yield from arguments(name, value)


def commands():
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        name = f"bayes-bm {name}".strip()
        yield name
        places = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            labels = (
                [f"<{places.index(each)}>"] if each in places else each.opts + each.secondary_opts
            )
            yield from (f"{name} {label}" for label in labels)
            yield f"{name} {labels[0]}" + (" is required" if each.required else f"={each.default}")


def contents(name, value, depth=0):
    """Yield the attributes, columns and keys of a result, and of the results that it holds."""
    if isinstance(value, pd.DataFrame):
        yield from (f"{name}[{each}]" for each in value.columns)
        yield from (f"{name} by {each}" for each in value.index.names if each)
        yield from (f"{name}.attrs[{each}]" for each in value.attrs)
    elif isinstance(value, xr.DataTree):
        for group, node in value.children.items():
            yield from (f"{name}.{group}.{key}{each.dims}" for key, each in node.data_vars.items())
    elif isinstance(value, xr.DataArray):
        yield f"{name}{value.dims}"
    elif isinstance(value, dict):
        for key, each in value.items():
            yield f"{name}[{key}]"
            if isinstance(each, dict) and not depth:
                yield from contents(f"{name}[{key}]", each, 1)
    elif type(value).__module__.startswith("bayes_bm") and not isinstance(value, SPECS):
        kind = type(value).__name__
        yield f"{name} gives {kind}"
        for line in members(kind, type(value)):
            yield line
            member = line.removeprefix(f"{kind}.")
            if member == "to_dict":
                yield from contents(f"{line}()", value.to_dict())
            elif member.isidentifier() and member not in ("frame", "record"):
                yield from contents(line, getattr(value, member), 1)


def results(folder):
    book = bm.simulate(150, 4, frequency=0.8, shared_var=1, alpha=0.5, rating_factors=True, seed=1)
    panel, model = bm.read_panel(book, **COLUMNS), bm.Model("nb_shared", "region")
    analysis = bm.analyse(panel, "region", severity=2500, floor=0.5, cap=2, draws=60, seed=1)
    analysis.save(folder)
    yield from (f"analysis.save writes {each.name}" for each in Path(folder).iterdir())
    fit = analysis.verdict.comparison.fits["nb_shared"]
    found = {
        "simulate": book,
        "read_panel": panel,
        "read_renewals": bm.read_renewals(book.drop_duplicates("policy"), panel.columns),
        "analyse": analysis,
        "mle": model.mle(panel),
        "summary": fit.summary(),
        "rating_factors": fit.rating_factors(panel),
        "rate": fit.rate(panel, severity=1),
        "predict": fit.predict(panel),
        "theta": fit.theta(panel),
        "coefficient_table": fit.coefficient_table(frequency=0.1),
        "explain": fit.explain(panel, 1),
        "relativities": bm.Scale(levels=4).relativities(fit, panel, draws=10),
        "to_arviz": bm.to_arviz(fit, panel),
        "rate_draws": xr.DataTree.from_dict({"draws": fit.rate_draws(panel, severity=1)}),
        "buhlmann_straub": bm.buhlmann_straub(
            book, policy="policy", ratio="claims / exposure", weight="exposure", group="region"
        ),
        "study": bm.study("table1", folder, replications=2, cores=1),
    }
    for name, value in found.items():
        yield from contents(name, value)
    for form in ("marginal", "latent"):
        built = bm.Model("nb_shared_saturated").build(panel, form)
        yield from (f"build({form})[{each}]" for each in built.named_vars)


def results_in_money(folder):
    """Those of a book that comes as two lists, with amounts, refinements and today's premiums."""
    book = bm.simulate(150, 4, frequency=0.8, shared_var=1, alpha=0.5, rating_factors=True, seed=1)
    names = {name: name for name in ("policy", "start", "end", "loss_date", "amount")}
    panel = bm.build_panel(*as_lists(book, 1000, 1), **names)
    options = {"floor": 0.5, "cap": 2, "current": "premium", "refine": True, "draws": 60, "seed": 1}
    analysis = bm.analyse(panel, "region", skip="sensitivity", **options)
    analysis.save(folder)
    yield from (f"analysis.save in money writes {each.name}" for each in Path(folder).iterdir())
    model = bm.Model("nb_shared", "(1 | region)", variance="vehicle_class", calendar=True)
    fit, cost = model.fit(panel, 30, 1, 1, tune=50), analysis.severity
    renewal = {"region": "Town", "vehicle_class": "Family", "exposure": 1}
    found = {
        "build_panel": panel,
        "losses": panel.losses.frame,
        "analyse in money": analysis,
        "Severity.fit": cost,
        "SeverityFit.rate": cost.rate(panel),
        "SeverityFit.summary": cost.summary(),
        "refined": fit,
        "refined rate": fit.rate(panel, severity=cost),
        "refined predict": fit.predict(panel, severity=cost),
        "refined quote": fit.quote([], renewal, cost),
        "refined explain": dict(fit.explain(panel, 1, severity=cost).rate),
        "credibility_by_class": fit.credibility_by_class(panel),
        "actual_vs_expected": fit.actual_vs_expected(panel, cost),
    }
    for name, value in found.items():
        yield from contents(name, value)
    yield from (f"design[{each}]" for each in model.design(panel).variables)
    yield from (f"build(refined)[{each}]" for each in model.build(panel).named_vars)
    yield from (f"Severity.build[{each}]" for each in cost.model.build(panel).named_vars)


def results_with_fading():
    """Those of a fit whose claims fade, of its rater, and of a backtest with a scheme."""
    book = bm.simulate(150, 4, frequency=0.8, shared_var=1, persistence=0.7, seed=1)
    panel, model = bm.read_panel(book, **COLUMNS), bm.Model("poisson_shared", fading=True)
    fit = model.fit(panel, 60, 1, 1)
    schemes = {"french": bm.Scale.french()}
    found = {
        "fading summary": fit.summary(),
        "fading rate": fit.rate(panel, severity=1, window=2, lag=1),
        "fading coefficient_table": fit.coefficient_table(frequency=0.1, years=2),
        "rater": fit.rater(panel, severity=1, floor=0.5, cap=2),
        "backtest with a scheme": bm.backtest(model, panel, schemes=schemes, draws=60, seed=1),
    }
    for name, value in found.items():
        yield from contents(name, value)
    yield from (f"design(fading)[{each}]" for each in model.design(panel).variables)
    yield from (f"build(fading)[{each}]" for each in model.build(panel).named_vars)


def surface(folder):
    with warnings.catch_warnings(action="ignore", category=bm.BayesBMWarning):
        money = results_in_money(Path(folder, "money"))
        return {*names(), *commands(), *results(folder), *money, *results_with_fading()}


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return surface(tmp_path_factory.mktemp("surface"))


@pytest.fixture(scope="module")
def released():
    return pinned()


def test_nothing_released_has_gone(released, today):
    gone = {each for each in released - today if not each.endswith(" is required")}
    assert sorted(gone) == []


def test_no_released_call_needs_a_new_argument(released, today):
    new = {each for each in today - released if each.endswith(" is required")}
    owners = {each: each.split("(")[0].split(" -")[0].split(" <")[0] for each in new}
    assert sorted(each for each, owner in owners.items() if owner in released) == []


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        lines = sorted(surface(scratch) | pinned())
    (HERE / "surface.txt").write_text("".join(f"{each}\n" for each in lines), encoding="utf-8")
