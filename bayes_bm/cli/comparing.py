"""The commands ``test``, ``compare`` and ``verdict``."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from bayes_bm.cli import options as o
from bayes_bm.errors import SpecError

if TYPE_CHECKING:
    from bayes_bm.checks.loo.compare import Comparison
    from bayes_bm.checks.loo.units import Unit
    from bayes_bm.data.panel import Panel
    from bayes_bm.fit import Fit
    from bayes_bm.model import Model

DEFAULT_MODELS = ("poisson", "nb", "poisson_shared", "nb_shared")

_MODEL = typer.Option(
    help="A model's name, a spec (NAME.toml) or a saved fit of this file. Repeat it. By default "
    f"{', '.join(DEFAULT_MODELS)}."
)
_UNIT = typer.Option(help="What to leave out: policy, period, or last (each policy's last period).")
_REFITS = typer.Option(min=0, help="The most refits of a model, where Pareto k is too high.")


@dataclass(frozen=True)
class Candidates:
    """The models to compare, and how."""

    model: Annotated[list[str] | None, _MODEL] = None
    formula: o.FormulaText = None
    mixing: o.MixingName = None
    unit: Annotated[str, _UNIT] = "policy"
    max_refits: Annotated[int, _REFITS] = 10


@o.with_groups
def score(
    file: o.ClaimsFile,
    *,
    columns: o.ColumnNames,
    formula: o.FormulaText = None,
    permutations: Annotated[int, typer.Option(help="The number of shuffles.")] = 999,
    seed: o.Seed = None,
    as_json: o.AsJson = False,
    reading: o.Reading,
) -> None:
    """Test whether a policy's periods depend on each other, three ways."""
    from bayes_bm.checks.score.run import score_tests

    panel = o.load_panel(file, columns, reading)
    o.show(score_tests(panel, formula or "1", permutations=permutations, seed=seed), as_json)


@o.with_groups
def compare(
    file: o.ClaimsFile,
    *,
    columns: o.ColumnNames,
    candidates: Candidates,
    refinements: o.Refinements,
    as_json: o.AsJson = False,
    sampling: o.Sampling,
    reading: o.Reading,
) -> None:
    """Rank models by leave-one-out cross-validation."""
    chosen = _choose(candidates, refinements)
    panel = o.load_panel(file, columns, reading)
    o.show(_rank(chosen, panel, candidates, sampling), as_json)


@o.with_groups
def verdict(
    file: o.ClaimsFile,
    *,
    columns: o.ColumnNames,
    candidates: Candidates,
    refinements: o.Refinements,
    as_json: o.AsJson = False,
    sampling: o.Sampling,
    reading: o.Reading,
) -> None:
    """Say whether history predicts claims, and which model to rate with."""
    from bayes_bm.checks.verdict import run as checks
    from bayes_bm.data.years import Years
    from bayes_bm.fit import Fit

    chosen = _choose(candidates, refinements)
    models = [each.model if isinstance(each, Fit) else each for each in chosen.values()]
    formula = checks.choose_formula(candidates.formula, models)
    panel = o.load_panel(file, columns, reading)
    with checks.zero_is_expected():
        # Saved fits are compared as they were made. The verdict fits them again if it must.
        years, saved = Years.of(panel), any(isinstance(each, Fit) for each in chosen.values())
        ranking = _rank(
            chosen, years.panel if years.merged and not saved else panel, candidates, sampling
        )
    options: dict[str, Any] = {"draws": sampling.draws, "seed": sampling.seed}
    o.show(checks.verdict(panel, formula, comparison=ranking, **options), as_json)


def _choose(candidates: Candidates, refinements: o.Refinements) -> dict[str, "Model | Fit"]:
    """Check every ``--model`` before any work starts. Each is called what the user called it."""
    from bayes_bm.checks.loo.units import require_unit
    from bayes_bm.inference.spec import MODELS
    from bayes_bm.model import Model, load_counts

    require_unit(candidates.unit)
    chosen: dict[str, Model | Fit] = {}
    for name in candidates.model or DEFAULT_MODELS:
        if name in chosen:
            raise SpecError(f"--model {name} is given twice. Give each model once.")
        ending = Path(name).suffix.lower()
        is_saved = name not in MODELS and ending != ".toml" and (ending or Path(name).is_file())
        if is_saved:
            chosen[name] = load_counts(name)
        else:
            chosen[name] = o.choose_model(name, candidates.formula, candidates.mixing)
    models = {name: each for name, each in chosen.items() if isinstance(each, Model)}
    return chosen | dict(zip(models, refinements.applied(list(models.values())), strict=True))


def _rank(
    chosen: dict[str, "Model | Fit"],
    panel: "Panel",
    candidates: Candidates,
    sampling: o.Sampling,
) -> "Comparison":
    from bayes_bm.arguments import choose_seed
    from bayes_bm.checks.loo import compare as checks
    from bayes_bm.fit import Fit

    fits = {name: each for name, each in chosen.items() if isinstance(each, Fit)}
    for name, fit in fits.items():
        fit.record.fitted(panel, name)
    options: dict[str, Any] = asdict(sampling) | {"seed": choose_seed(sampling.seed)}
    for name, each in chosen.items():
        if not isinstance(each, Fit):
            o.say(f"Fitting {name} with the formula {each.formula!r}, seed {options['seed']}.")
            fits[name] = each.fit(panel, **options)
    unit = cast("Unit", candidates.unit)
    return checks.compare(fits, panel, unit, max_refits=candidates.max_refits)
