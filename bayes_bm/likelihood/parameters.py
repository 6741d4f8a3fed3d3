"""The parameters that a book is evaluated at, and the slopes against them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Concatenate, Literal, NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np

type Mixing = Literal["gamma", "lognormal"]

SCALARS = ("shared_var", "alpha", "saturated_var", "fading")  # each is absent at zero
LARGEST_CLASS_VARIANCE = 1e13  # the arithmetic overflows not far beyond


@dataclass(frozen=True)
class Laws:
    """The distributions of the shared and the saturated effect; None where there is none.

    A shared effect that ``fades`` needs a book with times, and no saturated effect beside it.
    """

    shared: Mixing | None = None
    saturated: Mixing | None = None
    fades: bool = False


@dataclass(frozen=True, eq=False)
class Draws:
    """Parameter draws. Each variance has one value a draw, and the rest a row.

    ``fading`` is −log ρ, the yearly rate at which θ is drawn afresh, and counts as a variance.
    ``effects`` are the further terms of log λ, such as the levels of a pooled term, and
    ``variance_slopes`` are those of `class_variances`. The paper's models have none of either.
    """

    beta: np.ndarray
    shared_var: np.ndarray
    alpha: np.ndarray
    saturated_var: np.ndarray
    fading: np.ndarray
    effects: np.ndarray
    variance_slopes: np.ndarray

    @classmethod
    def of(
        cls,
        beta: Any,
        shared_var: Any = 0,
        alpha: Any = 0,
        saturated_var: Any = 0,
        effects: Any = (),
        variance_slopes: Any = (),
        fading: Any = 0,
    ) -> Self:
        """Take a vector β as one draw, and a single value or row as that of every draw."""
        beta = np.ascontiguousarray(np.atleast_2d(beta), float)
        return cls(
            beta,
            *(np.full(len(beta), v, float) for v in (shared_var, alpha, saturated_var, fading)),
            *(np.full((len(beta), np.shape(x)[-1]), x, float) for x in (effects, variance_slopes)),
        )

    @property
    def scalars(self) -> np.ndarray:
        """Draws × `SCALARS`."""
        return np.column_stack([getattr(self, name) for name in SCALARS])

    def flat(self, scale: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return draws × all parameters, with the `scalars` first and on some scale."""
        return np.hstack([scale(self.scalars), self.beta, self.effects, self.variance_slopes])

    def split(self, x: np.ndarray) -> list[np.ndarray]:
        """Part columns like those of `flat` into the scalars, β, the effects and the slopes."""
        return np.hsplit(x, np.cumsum([len(SCALARS), self.beta.shape[1], self.effects.shape[1]]))

    def from_flat(self, x: np.ndarray, unscale: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Return other draws of these parameters."""
        scalars, beta, effects, slopes = self.split(x)
        v, alpha, b, fading = unscale(scalars).T
        return self.of(beta, v, alpha, b, effects, slopes, fading)

    def mean(self) -> Self:
        """Return the average, as one draw."""
        return type(self)(*(each.mean(axis=0, keepdims=True) for each in vars(self).values()))

    @property
    def overdispersion(self) -> np.ndarray:
        """All the noise of a single period, c = (1 + α)(1 + b) − 1."""
        return self.alpha + self.saturated_var + self.alpha * self.saturated_var

    def __len__(self) -> int:
        return len(self.beta)

    def __getitem__(self, which: slice | np.ndarray) -> Self:
        return type(self)(*(each[which] for each in vars(self).values()))

    def thin(self, most: int) -> Self:
        """Keep at most ``most`` draws, evenly spaced."""
        return self if len(self) <= most else self[np.arange(most) * len(self) // most]


def remembered[**P, R](
    work: Callable[Concatenate[Draws, P], R],
) -> Callable[Concatenate[Draws, P], R]:
    """Keep a function's results for as long as its draws live. A result must not hold them."""
    results: WeakKeyDictionary[Draws, dict[Any, R]] = WeakKeyDictionary()

    def recall(draws: Draws, /, *arguments: P.args, **options: P.kwargs) -> R:
        known, key = results.setdefault(draws, {}), (arguments, *options.items())
        if key not in known:
            known[key] = work(draws, *arguments, **options)
        return known[key]

    return recall


def class_variances(law: Mixing | None, shared_var: Any, shift: Any, maths: Any = np) -> Any:
    """Return v where log σ², or with a gamma effect log v, lies ``shift`` from ``shared_var``'s.

    ``maths`` supplies the functions, so that PyTensor variables work too.
    """
    ratio = maths.exp(maths.minimum(shift, 300))
    if law == "gamma":
        return maths.minimum(shared_var * ratio, LARGEST_CLASS_VARIANCE)
    sigma2 = maths.log1p(shared_var) * ratio
    return maths.expm1(maths.minimum(sigma2, np.log1p(LARGEST_CLASS_VARIANCE)))


class Gradient(NamedTuple):
    """A log-likelihood, with its slopes against the parts of `Draws`: for a variance, its log."""

    value: Any
    beta: np.ndarray
    shared_var: Any
    alpha: Any
    saturated_var: Any
    fading: Any
    effects: np.ndarray
    variance_slopes: np.ndarray

    def first(self) -> "Gradient":
        """Return the first of a gradient that has draws along its first axis."""
        return Gradient._make(each[0] for each in self)


class Rating(NamedTuple):
    """What histories say of their policies, each draws × policies."""

    log_integral: np.ndarray  # the part of the log-likelihood that holds the random effects
    bm: np.ndarray  # E[θ | history]
    buhlmann_z: np.ndarray
    buhlmann_bm: np.ndarray
