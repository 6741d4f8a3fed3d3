"""What `analyse` was asked for, checked as far as that needs no fit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bayes_bm.arguments import require_probability
from bayes_bm.checks.backtest.schemes import Schemes
from bayes_bm.checks.verdict.run import choose_formula
from bayes_bm.data.losses import Losses
from bayes_bm.data.panel import Renewals
from bayes_bm.errors import SpecError, suggest
from bayes_bm.inference.settings import Settings
from bayes_bm.inference.spec import with_fading, with_variance
from bayes_bm.model import Model
from bayes_bm.rating.basis.window import Window
from bayes_bm.rating.changes import NEEDS_CURRENT, Change
from bayes_bm.rating.limits import check_limits
from bayes_bm.severity.model import Severity, SeverityFit

DEFAULT_MODELS = ("poisson", "nb", "poisson_shared", "nb_shared")
SKIPPABLE = ("backtest", "sensitivity", "predictive_checks", "screen", "rater")

type Models = Sequence[str | Model] | Mapping[str, Model]


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The arguments of `analyse`, with the models built and the seed chosen."""

    formula: str
    models: dict[str, Model]
    severity: float | str | Severity | SeverityFit | None
    floor: float | None
    cap: float | None
    interval: float
    period: object
    skip: Collection[str]
    draws: int
    seed: int
    variance: str | None
    calendar: bool
    fading: bool
    refine: bool
    current: str | None
    renewals: Renewals | None
    losses: Losses | None
    window: int | None
    lag: int
    change: Change
    schemes: Schemes | None

    def __post_init__(self) -> None:
        require_probability("interval", self.interval)
        Settings(self.seed, self.draws)
        for part in self.skip:
            if part not in SKIPPABLE:
                raise SpecError(f"{part!r} cannot be skipped. {suggest(part, SKIPPABLE)}")
        Window(self.window, self.lag)
        if self.change and self.current is None:
            raise SpecError(NEEDS_CURRENT)
        if self.schemes and "backtest" in self.skip:
            raise SpecError("The schemes are scored in the backtest, so do not skip that.")
        if self.limited:
            check_limits(self.floor, self.cap)
        if self.losses is not None and not isinstance(self.severity, Severity | SeverityFit | None):
            raise SpecError("Give the losses or a fixed severity, not both.")

    @property
    def limited(self) -> bool:
        return self.floor is not None or self.cap is not None

    def shown(self, cost: Any) -> dict[str, Any]:
        """Return the arguments as the report shows them. It leaves out those that are None."""
        return vars(self) | {
            "models": list(self.models),
            "severity": cost.model if isinstance(cost, SeverityFit) else cost,
            "calendar": self.calendar or None,
            "fading": self.fading or None,
            "refine": self.refine or None,
            "renewals": self.renewals and self.renewals.source,
            "losses": None,
            "lag": self.lag or None,
            "change": None,
            **(vars(self.change) if self.change else {}),
        }


def name_models(
    models: Models, formula: str | None, variance: str | None, calendar: bool, fading: bool
) -> tuple[dict[str, Model], str]:
    """Return the models by name, and the formula that the verdict is about."""
    given = [models] if isinstance(models, str | Model) else models
    listed = list(given.values() if isinstance(given, Mapping) else given)
    formula = choose_formula(formula, [each for each in listed if isinstance(each, Model)])
    by_name = [
        Model(each, formula, calendar=calendar) for each in listed if not isinstance(each, Model)
    ]
    made = iter(with_fading(with_variance(by_name, variance), fading or None))
    built = [each if isinstance(each, Model) else next(made) for each in listed]
    names = list(given) if isinstance(given, Mapping) else [each.name for each in built]
    if not names or len(set(names)) < len(names):
        raise SpecError("Give at least one model, and name two of one kind by passing a dict.")
    return dict(zip(names, built, strict=True)), formula
