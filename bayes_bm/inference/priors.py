"""Prior distributions as users state them, in Python or in a TOML spec."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, Self

from bayes_bm.errors import SpecError, suggest

_COEFFICIENT_FAMILIES = {"normal": ("mu", "sigma"), "student_t": ("nu", "mu", "sigma")}
_VARIANCE_FAMILIES = {
    "half_normal_sd": ("sigma",),
    "exponential_sd": ("rate",),
    "half_normal": ("sigma",),
    "exponential": ("rate",),
    "gamma": ("shape", "rate"),
    "lognormal": ("mu", "sigma"),
}
_SD_FAMILIES = {name: x for name, x in _VARIANCE_FAMILIES.items() if not name.endswith("_sd")}
_SHARE_FAMILIES = {"beta": ("a", "b")}
_FAMILIES = _COEFFICIENT_FAMILIES | _VARIANCE_FAMILIES | _SHARE_FAMILIES
_BY_LETTERS = {name.replace("_", ""): name for name in _FAMILIES}  # HalfNormal is half_normal
_PYMC_DEFAULTS = {"mu": 0.0, "sigma": 1.0, "rate": 1.0}
_PYMC_NAMES = {
    "gamma": {"alpha": "shape", "beta": "rate"},
    "beta": {"alpha": "a", "beta": "b"},
    "exponential": {"lam": "rate"},
    "exponential_sd": {"lam": "rate"},
}


@dataclass(frozen=True, init=False)
class Prior:
    """One prior distribution.

    Parameters
    ----------
    dist
        For a coefficient: ``normal(mu, sigma)`` or ``student_t(nu, mu, sigma)``. For a variance:
        ``gamma(shape, rate)``, ``lognormal(mu, sigma)``, ``exponential(rate)`` or
        ``half_normal(sigma)``; or, on its square root, ``half_normal_sd(sigma)`` or
        ``exponential_sd(rate)``. For a standard deviation: the first four of those. For
        ``noise_split`` and ``persistence``: ``beta(a, b)``. PyMC's names, such as
        ``HalfNormal``, mean the same, and have PyMC's defaults.
    **parameters
        The distribution's parameters, by those names or by PyMC's. As in PyMC, a gamma or a beta
        may be given by ``mu`` and ``sigma``, and an exponential by its ``scale``.

    Examples
    --------
    >>> Prior("gamma", shape=2, rate=4)
    Prior('gamma', shape=2, rate=4)
    >>> Prior("Gamma", alpha=2, beta=4)
    Prior('gamma', shape=2, rate=4)
    """

    dist: str
    _values: tuple[float, ...]

    def __init__(self, dist: str, **parameters: float) -> None:
        if not isinstance(dist, str) or dist.replace("_", "").lower() not in _BY_LETTERS:
            hint, listed = suggest(dist, _FAMILIES), ", ".join(_FAMILIES)
            hint += f" There are: {listed}." * hint.startswith("Did")
            raise SpecError(f"Unknown prior distribution {dist!r}. {hint}")
        as_in_pymc, dist = dist[0].isupper(), _BY_LETTERS[dist.replace("_", "").lower()]
        for name, value in parameters.items():
            if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
                raise SpecError(f"{name} of a {dist} prior must be a finite number, not {value!r}.")
            if value <= 0 and (name != "mu" or dist in ("gamma", "beta")):
                raise SpecError(f"{name} of a {dist} prior must be positive, not {value!r}.")
        names, given = _FAMILIES[dist], list(parameters)
        parameters = _in_our_terms(dist, parameters)
        stated_once = len(parameters) == len(given)
        if as_in_pymc and dist not in ("gamma", "beta"):
            parameters = {x: _PYMC_DEFAULTS[x] for x in names if x != "nu"} | parameters
        if set(parameters) != set(names) or not stated_once:
            theirs = " and ".join(_PYMC_NAMES.get(dist, ()))
            raise SpecError(
                f"A {dist} prior takes {', '.join(names)}{f' (in PyMC, {theirs})' * bool(theirs)}; "
                f"it was given {', '.join(given) or 'nothing'}."
            )
        object.__setattr__(self, "dist", dist)
        object.__setattr__(self, "_values", tuple(float(parameters[name]) for name in names))

    @property
    def parameters(self) -> dict[str, float]:
        """The distribution's parameters, by name."""
        return dict(zip(_FAMILIES[self.dist], self._values, strict=True))

    def _arguments(self) -> str:
        return ", ".join(f"{name}={value:g}" for name, value in self.parameters.items())

    def __repr__(self) -> str:
        return f"Prior({self.dist!r}, {self._arguments()})"

    def __str__(self) -> str:
        return f"{self.dist}({self._arguments()})"


def _in_our_terms(dist: str, given: Mapping[str, float]) -> dict[str, float]:
    """Turn any of PyMC's ways to state a distribution's parameters into ours."""
    found = {_PYMC_NAMES.get(dist, {}).get(name, name): value for name, value in given.items()}
    if "sigma" in _FAMILIES[dist] and "sigma" not in found:
        precision = "lam" if dist == "student_t" else "tau"
        if precision in found:
            found["sigma"] = found.pop(precision) ** -0.5
    if dist.startswith("exponential") and set(found) == {"scale"}:
        return {"rate": 1 / found["scale"]}
    if dist == "beta" and set(found) == {"mu", "nu"} and found["mu"] < 1:
        return {"a": found["mu"] * found["nu"], "b": (1 - found["mu"]) * found["nu"]}
    if dist in ("gamma", "beta") and set(found) == {"mu", "sigma"}:
        mean, variance = found["mu"], found["sigma"] ** 2
        if dist == "gamma":
            return {"shape": mean**2 / variance, "rate": mean / variance}
        if (size := mean * (1 - mean) / variance - 1) <= 0:
            raise SpecError("A beta prior needs mu below 1, and sigma² below mu × (1 − mu).")
        return {"a": mean * size, "b": (1 - mean) * size}
    return found


@dataclass(frozen=True, init=False, repr=False)
class Priors:
    """Priors that replace the defaults. Each is a `Prior`, or a dict such as a spec holds.

    Parameters
    ----------
    intercept
        On the log frequency at the average covariates. Default: normal around the log of the
        book's own frequency, with sigma 2.5.
    effects
        How wide the default prior of the other coefficients is: ``normal(mu=0, sigma=2)`` unless
        given. It is stated on the log rates, so it does not depend on how a formula is written.
    beta
        In place of that, an independent prior on each other coefficient, per standard deviation
        of its term, or per step of a term with two values.
    terms
        Priors for single terms by name, in the term's own units.
    shared_var, alpha, saturated_var, overdispersion
        Default: ``half_normal_sd(sigma=1)``, which shrinks toward zero. ``nb_shared_saturated``
        has ``overdispersion`` and ``noise_split`` in place of ``alpha`` and ``saturated_var``.
    noise_split
        Default: ``beta(a=1, b=1)``.
    persistence
        Default: ``beta(a=5, b=1)``, which is highest at one, where nothing fades.
    pooled_sd, variance_sd, calendar_sd
        On the standard deviation of each pooled term's levels, of the slopes of ``variance``, and
        of the calendar's yearly step. Default: ``half_normal(sigma=0.5)`` for the first two, and
        ``exponential(rate=20)``, whose mean is 5%.
    policy_var, period_var, claim_var
        The variances of log amounts in a `Severity`. Default: ``half_normal_sd(sigma=1)``.

    Examples
    --------
    >>> Priors(shared_var={"dist": "exponential", "rate": 2})
    Priors(shared_var=Prior('exponential', rate=2))
    """

    intercept: Prior | None = None
    beta: Prior | None = None
    terms: Mapping[str, Prior] = field(default_factory=dict, hash=False)
    shared_var: Prior | None = None
    alpha: Prior | None = None
    saturated_var: Prior | None = None
    overdispersion: Prior | None = None
    noise_split: Prior | None = None
    effects: Prior | None = None
    pooled_sd: Prior | None = None
    variance_sd: Prior | None = None
    calendar_sd: Prior | None = None
    policy_var: Prior | None = None
    period_var: Prior | None = None
    claim_var: Prior | None = None
    persistence: Prior | None = None

    def __init__(self, **priors: Any) -> None:
        names = [each.name for each in fields(self)]
        for name in priors:
            if name not in names:
                raise SpecError(f"There is no prior named {name!r}. {suggest(name, names)}")
        terms = priors.pop("terms", None) or {}
        if not isinstance(terms, Mapping):
            raise SpecError("The prior 'terms' must map each term's name to its prior.")
        checked = {term: _checked(term, terms[term], _COEFFICIENT_FAMILIES) for term in terms}
        object.__setattr__(self, "terms", checked)
        for name, prior in priors.items():
            if prior is not None:
                object.__setattr__(self, name, _checked(name, prior, _families_for(name)))
        if self.effects and (self.effects.dist != "normal" or self.effects.parameters["mu"]):
            raise SpecError(
                f"The prior for 'effects' must be normal with mu=0, not {self.effects}."
            )
        if self.effects and self.beta:
            raise SpecError("The prior 'beta' replaces 'effects'. Give one of them.")

    def _given(self) -> dict[str, Any]:
        return {each.name: value for each in fields(self) if (value := getattr(self, each.name))}

    def _with(self, **changes: Any) -> Self:
        return type(self)(**(self._given() | changes))

    def __repr__(self) -> str:
        return f"Priors({', '.join(f'{k}={v!r}' for k, v in self._given().items())})"


def _families_for(name: str) -> Mapping[str, Any]:
    if name in ("intercept", "beta", "effects"):
        return _COEFFICIENT_FAMILIES
    if name in ("noise_split", "persistence"):
        return _SHARE_FAMILIES
    return _SD_FAMILIES if name.endswith("_sd") else _VARIANCE_FAMILIES


def as_table(priors: Priors) -> dict[str, Any]:
    """Return the priors as plain dicts, which ``Priors(**table)`` reads back."""

    def plain(value: Any) -> dict[str, Any]:
        if isinstance(value, Prior):
            return {"dist": value.dist, **value.parameters}
        return {name: plain(each) for name, each in value.items()}

    return plain(priors._given())


def _checked(name: str, prior: Any, families: Mapping[str, Any]) -> Prior:
    if isinstance(prior, Mapping) and "dist" in prior:
        try:
            prior = Prior(**prior)
        except SpecError as error:
            raise SpecError(f"In the prior for {name!r}: {error}") from None
    if not isinstance(prior, Prior):
        raise SpecError(
            f"The prior for {name!r} must be a Prior, or a table with 'dist' and its parameters, "
            f"not {prior!r}."
        )
    if prior.dist not in families:
        raise SpecError(
            f"A {prior.dist} prior does not suit {name!r}. Choose from: {', '.join(families)}."
        )
    return prior
