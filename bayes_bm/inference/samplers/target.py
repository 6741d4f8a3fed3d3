"""What the samplers ask of a log density."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, Self

import numpy as np

from bayes_bm.inference.samplers.peak import Gradient, Peak, Target
from bayes_bm.inference.samplers.whitening import Whitening

type Slopes = tuple[np.ndarray, np.ndarray]  # the log density at a few points, and its gradients


class Group(NamedTuple):
    """Standard normal coordinates that the likelihood sees times exp(``scale`` / 2)."""

    scale: int  # a coordinate too, with the log density ``prior``
    members: range
    prior: Callable[[float], float]


class Density(Target, Protocol):
    """A whole posterior, which may use ``cores`` threads."""

    cores: int | None

    def density(
        self, points: np.ndarray, advance: Callable[[float], object] | None = None
    ) -> np.ndarray: ...

    def gradients(self, points: np.ndarray, cores: int | None = None) -> Slopes: ...

    def variants(self, peak: Peak) -> Iterator[Self]: ...

    def whitened(self, whitening: Whitening, cores: int) -> Gradient: ...


class Grouped(Density, Protocol):
    """One with groups, whose likelihood is a sum of parts that can be weighted."""

    groups: list[Group]

    def weighted(self, points: np.ndarray, weight: np.ndarray) -> Slopes: ...
