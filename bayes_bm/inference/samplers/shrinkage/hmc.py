"""Split Hamiltonian Monte Carlo, for hundreds or thousands of coefficients in shrunk groups.

The state is the groups' scales, and the z of a `Quadratic`. As z is nearly independent of the
scales, there is no funnel. A draw has two moves, and each ends in a Metropolis step on the exact
density, so the quadratic decides only how quickly the chain mixes.

1. The scales are drawn given the coefficients. Then they take a sweep on the quadratic alone, and
   carry the coefficients along with them.
2. z follows a trajectory whose normal part is an exact rotation, so that a few gradients do.

The chains run in step, and so share each pass over the book.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from bayes_bm.errors import FitError
from bayes_bm.inference.samplers.laplace import Chains
from bayes_bm.inference.samplers.regions import Piecewise
from bayes_bm.inference.samplers.shrinkage.quadratic import SCALES, Normal, Quadratic
from bayes_bm.inference.samplers.shrinkage.summit import Summit
from bayes_bm.likelihood.threads import in_threads
from bayes_bm.progress import progress_bar

_TEMPER = 0.7  # widens the proposals of a scale
_PROFILES = 4
_MOST_STEPS = 32
_CAREFUL = 0.25
_SOUND_SWEEPS, _NUDGES, _NUDGE_ACCEPT = 0.6, 3, 0.35
_WORTH_THREADS = 200  # coordinates of a Cholesky factor
_DIVERGENT = 1000.0  # error in the energy
_PROBES, _FEWEST_POINTS, _MOST_POINTS = 1000, 8, 40  # to average the curvature over


class _State(NamedTuple):
    normal: Normal
    z: np.ndarray
    w: np.ndarray
    value: float  # of f
    slope: np.ndarray
    missed: float  # by the quadratic
    force: np.ndarray

    @classmethod
    def of(cls, normal: Normal, z: np.ndarray, w: np.ndarray, f: float, slope: np.ndarray) -> Self:
        return cls(normal, z, w, f, slope, *normal.residual(z, w, f, slope))


class _Sampler:
    def __init__(self, summit: Summit, chains: int, rng: np.random.Generator) -> None:
        self.rng, self.step, self._success = rng, 0.5, 1.0
        self._streams = rng.spawn(chains)  # so that chains can move their scales side by side
        self._stride, self._widths = 1.0, 3 / np.sqrt(summit.quadratic.centred.sizes)
        self._adopt(summit.quadratic, [summit.scales])
        normal = summit.quadratic.given(summit.scales)
        centre, away = (
            normal.standard(summit.point),
            rng.standard_normal((chains, len(summit.point))),
        )
        for reach in (1.0, 0.3, 0.0):
            self.states = self._at([normal] * chains, centre + reach * away)
            if np.isfinite([each.missed for each in self.states]).all():
                return
        raise FitError("The likelihood is not finite at its peak. Look for an extreme covariate.")

    def _adopt(self, quadratic: Quadratic, scales: Sequence[np.ndarray]) -> None:
        self.quadratic = quadratic
        by_group = ([quadratic.profile(x, k) for x in scales] for k in range(len(scales[0])))
        self._proposals = [[Piecewise(p.knots, p.heights * _TEMPER) for p in x] for x in by_group]
        self._offers: dict[tuple[int, int], list[tuple[Piecewise, float]]] = {}

    def _at(self, normals: Sequence[Normal], z: np.ndarray) -> list[_State]:
        w = np.array([normal.point(each) for normal, each in zip(normals, z, strict=True)])
        found = zip(normals, z, w, *self.quadratic.centred.gradients(w), strict=True)
        return [_State.of(*each) for each in found]

    def _keep(self, offers: list[_State], log_ratio: np.ndarray) -> np.ndarray:
        """Accept or reject each chain's offer, and return the chance that it had."""
        sound = np.isfinite(log_ratio) & [np.isfinite(each.force).all() for each in offers]
        chance = np.where(sound, np.exp(np.minimum(log_ratio, 0)), 0.0)
        for chain in np.flatnonzero(self.rng.random(len(offers)) < chance):
            self.states[chain] = offers[chain]
        return chance

    def _offer(self, chain: int, group: int) -> tuple[Piecewise, float]:
        if not (offers := self._offers.setdefault((chain, group), [])):
            rng = self._streams[chain]
            drawn = [(p, x) for p in self._proposals[group] for x in p.draw(rng, 64)]
            offers += [drawn[i] for i in rng.permutation(len(drawn))]
        return offers.pop()

    def _sweep(self, chain: int, normal: Normal) -> Normal:
        """In a random order the sweep is reversible, so only what the quadratic misses is left."""
        rng = self._streams[chain]
        for group in rng.permutation(len(normal.scales)):
            proposal, scale = self._offer(chain, group)
            other = self.quadratic.moved(normal.scales, group, scale)
            back, forth = np.interp([normal.scales[group], scale], proposal.knots, proposal.heights)
            if other.log_density - normal.log_density + back - forth > -rng.exponential():
                normal = other
        return normal

    def _given_coefficients(self, state: _State, rng: np.random.Generator) -> _State:
        """Draw the scales with w held, which needs no likelihood and no help from the quadratic."""
        centred, old = self.quadratic.centred, state.normal
        squares = np.add.reduceat(
            state.w[: centred.n_members] ** 2, centred.sizes.cumsum() - centred.sizes
        )
        scales = np.log(squares / rng.chisquare(centred.sizes))
        for k, (group, before) in enumerate(zip(centred.groups, old.scales, strict=True)):
            likelier = group.prior(scales[k]) - group.prior(before) > -rng.exponential()
            scales[k] = scales[k] if likelier and SCALES[0] < scales[k] < SCALES[1] else before
        normal = self.quadratic.given(scales)
        return _State.of(normal, normal.standard(state.w), state.w, state.value, state.slope)

    def _nudged(self, chain: int, normal: Normal) -> Normal:
        noise = self._streams[chain].standard_normal(len(self._widths))
        scales = normal.scales + self._stride * self._widths * noise
        return self.quadratic.given(scales) if np.all(scales.clip(*SCALES) == scales) else normal

    def _carry(self, move: Callable[[int, Normal], Normal], with_quadratic: bool) -> float:
        """Move the scales with z held, and return the mean chance of acceptance."""

        def moved(chain: int) -> tuple[_State, Normal]:
            with np.errstate(all="ignore"):
                state = self._given_coefficients(self.states[chain], self._streams[chain])
                return state, move(chain, state.normal)

        large = len(self.quadratic.dense) > _WORTH_THREADS
        cores = self.quadratic.centred.posterior.cores if large else 1
        states, normals = zip(*in_threads(moved, range(len(self.states)), cores), strict=True)
        self.states, offers = list(states), self._at(normals, np.array([x.z for x in states]))
        log_ratio = [
            new.missed
            - old.missed
            + with_quadratic * (new.normal.log_density - old.normal.log_density)
            for new, old in zip(offers, states, strict=True)
        ]
        return self._keep(offers, np.array(log_ratio)).mean()

    def move_scales(self, tuning: bool = False) -> None:
        """Where levels are thin the quadratic can misplace the scales. Short steps then help."""
        self._success += tuning * (self._carry(self._sweep, False) - self._success) / 10
        for _ in range(_NUDGES if self._success < _SOUND_SWEEPS else 0):
            self._stride *= math.exp(tuning * (self._carry(self._nudged, True) - _NUDGE_ACCEPT) / 5)

    def move_coefficients(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Return each chain's chance of acceptance and whether it diverged, and the steps taken."""
        angle = self.rng.uniform(0.8, 1.2) * math.pi / 2
        # Now and then the steps are short, to get out of a corner that is stiffer than the rest.
        count = math.ceil(angle / self.step) * (3 if self.rng.random() < _CAREFUL else 1)
        step, count = angle / count, min(count, _MOST_STEPS)
        states, cos, sin = self.states, math.cos(step), math.sin(step)
        z, force = np.array([x.z for x in states]), np.array([x.force for x in states])
        speed = self.rng.standard_normal(z.shape)
        energy = (z * z + speed * speed).sum(axis=1) / 2 - _missed(states)
        lost = np.zeros(len(z), bool)
        for _ in range(count):
            speed = speed + step / 2 * force
            z, speed = cos * z + sin * speed, cos * speed - sin * z
            lost |= ~(np.abs(z).max(axis=1) < 1e4)
            z[lost] = 0.0
            states = self._at([each.normal for each in states], z)
            force = np.array([each.force for each in states])
            speed = speed + step / 2 * force
        error = (z * z + speed * speed).sum(axis=1) / 2 - _missed(states) - energy
        error[lost] = np.inf
        return self._keep(states, -error), ~(error < _DIVERGENT), count

    def learn_from(self, w: np.ndarray, slopes: np.ndarray, scales: np.ndarray) -> None:
        """Fit the quadratic to where the chains have been, which a peak describes less well."""
        centred, mean = self.quadratic.centred, w.mean(axis=0)
        count = min(_PROBES // centred.n_probes, _MOST_POINTS)
        some = self.rng.permutation(w)[:count] if count >= _FEWEST_POINTS else mean[None]
        quadratic = Quadratic.around(centred, some).with_slope(mean, slopes.mean(axis=0))
        self._stride, self._widths = 1.0, np.maximum(scales.std(axis=0), 1 / np.sqrt(centred.sizes))
        self._adopt(quadratic, list(self.rng.permutation(scales)[:_PROFILES]))
        normals = [self.quadratic.given(each.normal.scales) for each in self.states]
        z = [normal.standard(each.w) for normal, each in zip(normals, self.states, strict=True)]
        self.states = self._at(normals, np.array(z))


def _missed(states: list[_State]) -> np.ndarray:
    return np.array([each.missed for each in states])


def sample(
    summit: Summit,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    *,
    tune: int,
    target_accept: float,
) -> Chains:
    """Tune the quadratic and the step, and run the chains."""
    centred = summit.quadratic.centred
    points = np.empty((chains, draws, len(centred.posterior.log_variances)))
    kinds = {"lp": float, "acceptance_rate": float, "diverging": bool, "n_steps": int}
    statistics: dict[str, np.ndarray] = {n: np.empty((chains, draws), x) for n, x in kinds.items()}
    with np.errstate(all="ignore"), progress_bar("Sampling", tune + draws) as bar:
        sampler = _Sampler(summit, chains, rng)
        for stage, length in enumerate(np.diff([0, tune // 4, tune * 5 // 8, tune])):
            visited, steps = [], []
            for turn in range(length):
                sampler.move_scales(tuning=True)
                gap = sampler.move_coefficients()[0].mean() - target_accept
                sampler.step = min(sampler.step * math.exp(gap / math.sqrt(1 + turn / 4)), 1.0)
                sampler.step = max(sampler.step, 1e-3)
                if turn >= length // 4:
                    visited += [(x.w, x.slope, x.normal.scales) for x in sampler.states]
                    steps.append(sampler.step)
                bar.update()
            sampler.step = float(np.exp(np.log(steps).mean()))
            if stage < 2:
                sampler.learn_from(*map(np.array, zip(*visited, strict=True)))
        for draw in range(draws):
            sampler.move_scales()
            moved, states = sampler.move_coefficients(), sampler.states
            scales = np.array([each.normal.scales for each in states])
            points[:, draw] = centred.points(np.array([each.w for each in states]), scales)
            density = _missed(states) + [x.normal.log_density - x.z @ x.z / 2 for x in states]
            for kept, values in zip(statistics.values(), (density, *moved), strict=True):
                kept[:, draw] = values
            bar.update()
    return Chains(points, statistics, "split_hmc")
