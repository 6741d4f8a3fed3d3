"""What a model is: a count family, a shared effect and a saturated effect, with priors."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from bayes_bm.errors import SpecError, suggest
from bayes_bm.formula.syntax import check_formula, parse_formula
from bayes_bm.inference.priors import Priors, as_table
from bayes_bm.likelihood.parameters import Draws, Laws, Mixing

SPEC_FORMAT = 3
SEVERITY = "severity"  # the name of the model of amounts, in specs and saved fits
MIXINGS = ("lognormal", "gamma")
VARIANCES = ("shared_var", "alpha", "saturated_var")
PARAMETERS = (
    "beta",
    "shared_var",
    "sigma2",
    "alpha",
    "saturated_var",
    "overdispersion",
    "noise_split",
    "persistence",
    "variance_sd",
    "variance_slopes",
    "calendar_sd",
    "calendar",
    "pooled_sd",
    "pooled",
)
DIMENSIONS = {  # of the parameters that are more than one number
    "beta": "term",
    "variance_slopes": "variance_term",
    "calendar": "calendar_period",
    "pooled_sd": "pooled_term",
    "pooled": "pooled_level",
}
# Each refinement's parameters, and the standard deviation that shrinks them.
SHRUNK_BY = {"variance_slopes": "variance_sd", "calendar": "calendar_sd", "pooled": "pooled_sd"}
EFFECT_ORDER = ("extra_term", "pooled", "calendar")  # among the kernel's effects
MODELS = {
    "poisson": (),
    "nb": ("alpha",),
    "poisson_shared": ("shared_var",),
    "nb_shared": ("shared_var", "alpha"),
    "poisson_saturated": ("saturated_var",),
    "nb_shared_saturated": ("shared_var", "alpha", "saturated_var"),
}
FADING_MODELS = ("poisson_shared", "nb_shared")
_FASTEST_FADING = 700.0  # stands for a persistence of zero


class InToml:
    """A model that a TOML file can state."""

    def _table(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _of_table(cls, table: Mapping[str, Any]) -> Self:
        raise NotImplementedError

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> Self:
        """Read a spec such as those in ``models/``. An unknown name in it is an error."""
        try:
            return cls._of_table(tomllib.loads(Path(path).read_text(encoding="utf-8-sig")))
        except OSError as error:
            raise SpecError(f"Cannot read the spec {path}: {error.strerror}.") from None
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise SpecError(f"{path} is not a UTF-8 TOML file: {error}.") from None
        except SpecError as error:
            raise SpecError(f"{path}: {error}") from None

    def to_toml(self) -> str:
        """Return the text of a spec that `from_toml` reads back."""
        import tomli_w

        return tomli_w.dumps(self._table())


@dataclass(frozen=True)
class Spec(InToml):
    """A model, apart from any data."""

    name: str
    formula: str = "1"
    mixing: Mixing = field(default="lognormal", kw_only=True)
    saturated_mixing: Mixing = field(default="gamma", kw_only=True)
    priors: Priors = field(default_factory=Priors, kw_only=True)
    variance: str | None = field(default=None, kw_only=True)
    calendar: bool = field(default=False, kw_only=True)
    fading: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in MODELS:
            raise SpecError(f"Unknown model {self.name!r}. {suggest(self.name, MODELS)}")
        for option in ("mixing", "saturated_mixing"):
            if (law := getattr(self, option)) not in MIXINGS:
                raise SpecError(f"Unknown {option} {law!r}. {suggest(law, MIXINGS)}")
        if not isinstance(self.formula, str):
            raise SpecError(f"The formula must be text, not {self.formula!r}.")
        check_formula(self.formula)
        if self.variance is not None:
            _check_variance(self.name, self.variance)
        for option in ("calendar", "fading"):
            if not isinstance(given := getattr(self, option), bool):
                raise SpecError(f"{option} must be True or False, not {given!r}.")
        if self.fading and self.name not in FADING_MODELS:
            why = "it has no shared effect to fade"
            if splits_noise(self):
                why = "a book cannot tell a fading effect from two kinds of noise"
            raise SpecError(
                f"{self.name} cannot take fading, as {why}. Use {' or '.join(FADING_MODELS)}."
            )
        own = (*sampled(self), *shrinking(self))
        object.__setattr__(self, "priors", check_priors(self.priors, self.name, own))

    def _table(self) -> dict[str, Any]:
        return {
            "format": SPEC_FORMAT,
            "model": self.name,
            "formula": self.formula,
            "mixing": self.mixing,
            "saturated_mixing": self.saturated_mixing,
            **({"variance": self.variance} if self.variance else {}),
            "calendar": self.calendar,
            **({"fading": True} if self.fading else {}),
            "priors": as_table(self.priors),
        }

    @classmethod
    def _of_table(cls, table: Mapping[str, Any]) -> Self:
        if table.get("model") == SEVERITY:
            raise SpecError(
                "This is a spec of claim amounts. Give it as the severity (bm.Severity)."
            )
        options = settings_of(table, [each.name for each in fields(Spec)[1:]])
        if "model" not in table:
            raise SpecError('The spec names no model. Add a line such as: model = "nb_shared"')
        return cls(table["model"], **options)


def check_priors(priors: Any, model: str, own: Sequence[str]) -> Priors:
    """Take priors or a table of them, for the coefficients and the model's own parameters."""
    if not isinstance(priors, Priors):
        if not isinstance(priors, Mapping | None):
            raise SpecError(f"priors must be Priors or a table of them, not {priors!r}.")
        priors = Priors(**(priors or {}))
    usable = ("intercept", "effects", "beta", "terms", *own)
    for name in as_table(priors):
        if name not in usable:
            raise SpecError(
                f"The model {model} takes no prior on {name!r}. Its priors are: "
                f"{', '.join(usable)}."
            )
    return priors


def _check_variance(name: str, text: object) -> None:
    if "shared_var" not in MODELS[name]:
        raise SpecError(
            f"variance= says how the shared variance differs by class, and {name} has none. Use a "
            "model with a shared effect, such as nb_shared."
        )
    if not isinstance(text, str):
        raise SpecError(f"variance must name rating factors, such as 'region', not {text!r}.")
    if (parsed := parse_formula(text)).pooled or not parsed.factors:
        raise SpecError(
            f"variance must name rating factors, such as 'region + log(size)', not {text!r}. Their "
            "slopes are shrunk toward zero without (1 | ...)."
        )


def with_variance[S: Spec](specs: Sequence[S], variance: str | None) -> list[S]:
    """Give a variance by class to those of several models that have a shared effect."""
    shared = [each for each in specs if "shared_var" in MODELS[each.name]]
    if variance is not None and not shared:
        raise SpecError(
            "variance says how the shared variance differs by class, and no model here has one. "
            "Use a model with a shared effect, such as nb_shared."
        )
    changed = shared if variance is not None else []
    return [replace(each, variance=variance) if each in changed else each for each in specs]


def with_fading[S: Spec](specs: Sequence[S], fading: bool | None) -> list[S]:
    """Let the shared effect fade, or not, in those of several models where it can."""
    if fading and not any(each.name in FADING_MODELS for each in specs):
        replace(specs[0], fading=True)  # it says why not
    return [
        replace(each, fading=fading) if fading is not None and each.name in FADING_MODELS else each
        for each in specs
    ]


def settings_of(table: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    """Return those settings of a spec. Refuse any other, and a format that is too new."""
    if not isinstance(version := table.get("format", SPEC_FORMAT), int | float) or version < 1:
        raise SpecError(f"format must be a number without quotes, such as 2, not {version!r}.")
    if version not in range(1, SPEC_FORMAT + 1):
        raise SpecError(
            f"The spec has format {version!r} and this release reads up to format "
            f"{SPEC_FORMAT}. Upgrade bayes_bm."
        )
    known = ["model", "format", *names]
    for key in table:
        if key not in known:
            raise SpecError(f"Unknown setting {key!r}. {suggest(key, known)}")
    return {name: table[name] for name in names if name in table}


def splits_noise(spec: Spec) -> bool:
    """Say whether period-level noise has two sources, which the data can hardly tell apart."""
    return {"alpha", "saturated_var"} <= set(MODELS[spec.name])


def sampled(spec: Spec) -> tuple[str, ...]:
    """Return the parameters beside ``beta`` that have priors."""
    if splits_noise(spec):
        return ("shared_var", "overdispersion", "noise_split")
    return MODELS[spec.name] + ("persistence",) * spec.fading


def shrunk(spec: Spec) -> tuple[str, ...]:
    """Return the parameters of the model's refinements, which are keys of `SHRUNK_BY`."""
    has = spec.variance, spec.calendar, parse_formula(spec.formula).pooled
    return tuple(name for name, present in zip(SHRUNK_BY, has, strict=True) if present)


def shrinking(spec: Spec) -> tuple[str, ...]:
    """Return their standard deviations, which have priors."""
    return tuple(SHRUNK_BY[name] for name in shrunk(spec))


def needed(spec: Spec) -> tuple[str, ...]:
    """Return the parameters that rating needs: the likelihood's, and the sds that look ahead."""
    sds = (name for name in shrinking(spec) if name != "variance_sd")
    return ("beta", *kernel_names(spec), *shrunk(spec), *sds)


def largest_saturated_share(spec: Spec) -> float:
    """Return the share of log(1 + c) that θ_it takes when ``noise_split`` is one.

    A gamma θ_it and the negative binomial's own noise can be swapped without changing the
    likelihood. Stopping at a half, where b = α, leaves one of the two mirror images.
    """
    return 0.5 if spec.saturated_mixing == "gamma" else 1.0


def _is_negative_binomial(spec: Spec) -> bool:
    # A Poisson count with a gamma θ_it is exactly negative binomial, and needs no integral.
    return MODELS[spec.name] == ("saturated_var",) and spec.saturated_mixing == "gamma"


def laws(spec: Spec) -> Laws:
    """Return the effects that the kernel has to integrate."""
    has = MODELS[spec.name]
    saturated = "saturated_var" in has and not _is_negative_binomial(spec)
    return Laws(
        spec.mixing if "shared_var" in has else None,
        spec.saturated_mixing if saturated else None,
        spec.fading,
    )


def kernel_names(spec: Spec) -> dict[str, str]:
    """Return what the kernel calls each of the model's variances, and its persistence."""
    names = {name: "alpha" if _is_negative_binomial(spec) else name for name in MODELS[spec.name]}
    return names | ({"persistence": "fading"} if spec.fading else {})


def for_kernel(spec: Spec, values: Mapping[str, Any], maths: Any = np) -> dict[str, Any]:
    """Return those under the kernel's names. It takes −log ρ in place of the persistence."""
    found = {new: values[old] for old, new in kernel_names(spec).items()}
    if spec.fading:
        found["fading"] = 0 - maths.log(maths.maximum(found["fading"], np.exp(-_FASTEST_FADING)))
    return found


def as_draws(spec: Spec, values: Mapping[str, Any], beyond: Sequence[np.ndarray] = ()) -> Draws:
    """Arrange draws of the parameters for the kernel. ``beyond`` are effects after the fitted."""
    effects = [*(values[name] for name in EFFECT_ORDER if name in values), *beyond]
    return Draws.of(
        values["beta"],
        **for_kernel(spec, values),
        effects=np.hstack(effects) if effects else (),
        variance_slopes=values.get("variance_slopes", ()),
    )


def reported(spec: Spec, values: Mapping[str, Any], maths: Any = np) -> dict[str, Any]:
    """Return every parameter that a result shows, from the sampled ones or from the variances.

    ``maths`` supplies ``log1p`` and ``expm1``, so that PyTensor variables work too.
    """
    values = dict(values)
    if "noise_split" in values:
        noise = maths.log1p(values["overdispersion"])
        share = values["noise_split"] * largest_saturated_share(spec)
        values["alpha"] = maths.expm1(noise * (1 - share))
        values["saturated_var"] = maths.expm1(noise * share)
    elif "alpha" in values or "saturated_var" in values:
        alpha, own = values.get("alpha", 0.0), values.get("saturated_var", 0.0)
        values["overdispersion"] = alpha + own + alpha * own
    if "shared_var" in values and spec.mixing == "lognormal":
        values["sigma2"] = maths.log1p(values["shared_var"])
    return {name: values[name] for name in PARAMETERS if name in values}
