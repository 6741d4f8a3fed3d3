"""The search for a posterior's mass: around one peak or several, and at variances of zero.

A sampler's diagnostics see only where it went. So the search starts afresh wherever a prior or the
data could hold a second peak, and weighs the long floor toward each variance of zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from bayes_bm.errors import FitError
from bayes_bm.inference.samplers.peak import Peak, Target, ascend, climb
from bayes_bm.inference.samplers.regions import ZERO, Bridge, Floor, Hill, Profile, Region
from bayes_bm.inference.samplers.target import Density

_MOST_PEAKS = 16
# The share of the mass from which a region counts. One far from the rest moves the means more.
_MATERIAL, _MATERIAL_IF_FAR = 0.003, 0.0001
_HOPELESS = 20.0  # a point whose log density is this far below the best is not followed up
_REACH = 10.0  # standard deviations, within which a peak's own proposal covers a floor
_WIDEST = 2.0  # standard error of a log variance
_NEAR_ZERO = 0.7  # the standard error of a log variance whose floor is only its hill's tail


class _AtZero:
    """A target with one variance held at zero."""

    def __init__(self, target: Target, axis: int) -> None:
        self._target, self._axis = target, axis
        self.n_skewed = target.n_skewed - 1
        self.log_variances = np.delete(target.log_variances, axis)

    def density(self, points: np.ndarray) -> np.ndarray:
        return self._target.density(np.insert(points, self._axis, ZERO, axis=1))

    def gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = self._target.gradient(np.insert(point, self._axis, ZERO))
        return value, np.delete(slope, self._axis)


@dataclass(frozen=True, eq=False)
class Survey:
    """The regions that hold mass, with the heaviest peak's hill first."""

    regions: tuple[Region, ...]
    peak: Peak
    n_peaks: int  # that were found, however light
    complete: bool

    @property
    def shares(self) -> np.ndarray:
        return softmax([region.log_mass for region in self.regions])

    @property
    def is_one_hill(self) -> bool:
        """Whether a sampler that never leaves the heaviest peak's hill sees all that matters."""
        return bool(self.shares[0] > 1 - _MATERIAL)

    def is_reached_by(self, points: np.ndarray) -> bool:
        """Say whether chains × draws have seen all that matters: one hill, and each floor of it."""
        for region, share in zip(self.regions[1:], self.shares[1:], strict=True):
            if share > _MATERIAL and not (
                isinstance(region, Floor)
                and (points[..., region.axis].min(axis=1) < region.profile.knots[-1]).all()
            ):
                return False
        return True

    def doubts(self, sampled_all: bool) -> tuple[str, ...]:
        """Say what was found, if a sampler may have missed some of it."""
        if self.complete and sampled_all:
            return ()
        found = [f"{'' if self.complete else 'at least '}{self.n_peaks} peaks"] * (self.n_peaks > 1)
        if at_zero := self.shares[[isinstance(each, Floor) for each in self.regions]].sum():
            found.append(f"about {at_zero:.0%} of its mass at a variance of zero")
        return (
            f"The posterior has {' and '.join(found) or 'a long tail'}, and the sampler may not "
            "have weighed all of it, so the estimates are unreliable. The usual causes are a tight "
            "Student t prior that the data contradict, and a gamma prior of a small shape. Only "
            "the default method moves between such regions, and only for the paper's models.",
        )


def survey(posterior: Density, first: Peak) -> Survey:
    """Search from a first peak."""
    peaks, floors, shoulders, searched = (
        [_narrowed(posterior, first)],
        list[Floor](),
        list[Bridge](),
        0,
    )
    while searched < len(peaks) <= _MOST_PEAKS:
        peak, searched = peaks[searched], searched + 1
        best = max(each.log_mass for each in peaks)
        starts = []
        for variant in posterior.variants(peak):
            starts.append(_uphill(variant, peak.point, peak, rough=False))
            shoulders += _shoulder(posterior, variant, starts[-1], peak, best)
        for axis in np.flatnonzero(posterior.log_variances).tolist():
            found, low = _floors(posterior, peak, axis, best)
            floors += found
            starts += [low, _raised(peak, axis)] if searched == 1 else []
        for start in starts:
            if (rival := _rival(posterior, start, peak, peaks)) is not None:
                peaks.append(rival)
    peaks.sort(key=lambda each: -each.log_mass)
    regions: list[Region] = [*(Hill(posterior, each) for each in peaks), *floors]
    shares = softmax([region.log_mass for region in regions])
    kept = [
        regions[0],
        *(r for r, share in zip(regions[1:], shares[1:], strict=True) if share > _MATERIAL_IF_FAR),
    ]
    if len(hills := [each.peak for each in kept if isinstance(each, Hill)]) > 1:
        kept.append(Bridge(hills))
    return Survey((*kept, *shoulders), peaks[0], len(peaks), searched == len(peaks))


def _shoulder(
    posterior: Density, variant: Density, start: np.ndarray, peak: Peak, best: float
) -> list[Bridge]:
    """Cover the place where the data alone would put a coefficient, if it could hold mass.

    A heavy tail that the data lift need not have a peak of its own to be missed.
    """
    if np.linalg.norm(np.linalg.solve(peak.spread, start - peak.point)) < 3:
        return []
    try:
        there = climb(variant.gradient, start, peak.spread)
    except FitError:
        return []
    mass = replace(there, value=posterior.density(there.point[None])[0]).log_mass
    return [Bridge([there], mass)] if mass > best + np.log(_MATERIAL_IF_FAR) - 3 else []


def _narrowed(target: Target, peak: Peak) -> Peak:
    """A log variance can be flat at its peak with a cliff close by. Its floor covers the flat."""
    if not (np.linalg.norm(peak.spread, axis=1)[target.log_variances] > _WIDEST).any():
        return peak
    axes = np.linalg.qr(peak.spread.T, mode="r").T
    shrink = np.where(target.log_variances, np.minimum(_WIDEST / np.abs(np.diag(axes)), 1), 1)
    return replace(peak, spread=axes * shrink)


def _raised(peak: Peak, axis: int) -> np.ndarray:
    """Return the peak's point with one variance large."""
    point = peak.point.copy()
    point[axis] = max(point[axis] + 2, 1.0)
    return point


def _uphill(target: Target, start: np.ndarray, near: Peak, rough: bool = True) -> np.ndarray:
    try:
        return ascend(target.gradient, start, near.spread, rough)
    except FitError:  # the density is not finite there
        return near.point


def _rival(posterior: Target, start: np.ndarray, near: Peak, known: list[Peak]) -> Peak | None:
    """Return the peak above a start, unless it is known or has no mass to speak of."""

    def is_new(point: np.ndarray) -> bool:
        distances = (np.linalg.solve(each.spread, point - each.point) for each in known)
        return all(np.linalg.norm(each) > 0.5 for each in distances)

    point = _uphill(posterior, start, near)
    if (
        not is_new(point)
        or posterior.density(point[None])[0] < max(p.value for p in known) - _HOPELESS
    ):
        return None
    try:
        peak = climb(posterior.gradient, point, near.spread)
    except FitError:
        return None
    return _narrowed(posterior, peak) if peak.converged and is_new(peak.point) else None


def _floors(target: Target, peak: Peak, axis: int, best: float) -> tuple[list[Floor], np.ndarray]:
    """Return the regions at this variance's zero that the peak's proposal would miss.

    Also return the best point on the way there, as a start in the search for a lower peak.
    """
    face, error = _AtZero(target, axis), np.linalg.norm(peak.spread[axis])
    # The curvature of the others, given this variance.
    order = [axis, *np.delete(np.arange(len(peak.point)), axis)]
    spread = np.linalg.qr(peak.spread[order].T, mode="r").T[1:, 1:]
    near = Peak(np.delete(peak.point, axis), np.nan, spread, False)
    others = _uphill(face, near.point, near)
    top, reach = peak.point[axis] - np.array([2.0, _REACH]) * error
    profile = Profile(target, axis, others, top)
    low = np.insert(others, axis, profile.knots[profile.heights.argmax()])
    mass = Peak(others, profile.at_zero, spread, False).log_mass
    enough = best + np.log(_MATERIAL if error > _NEAR_ZERO else _MATERIAL_IF_FAR)
    if not mass + profile.log_mass(reach) > enough - 1:
        return [], low
    try:
        summit = _narrowed(face, climb(face.gradient, others, spread))
    except FitError:
        summit = Peak(others, profile.at_zero, spread, False)
    found = [
        Floor(axis, Profile(target, axis, rest.centre, top), rest) for rest in _below(face, summit)
    ]
    missed = logsumexp([each.rest.log_mass + each.profile.log_mass(reach) for each in found])
    return found if missed > enough else [], low


def _below(face: Target, summit: Peak) -> Iterator[Region]:
    """Yield the hills of the other parameters, and the floors of their own variances."""
    yield Hill(face, summit)
    for axis in np.flatnonzero(face.log_variances).tolist():
        yield from _floors(face, summit, axis, summit.log_mass)[0]
        if (rival := _rival(face, _raised(summit, axis), summit, [summit])) is not None:
            yield Hill(face, rival)
