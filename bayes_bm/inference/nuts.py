"""NUTS by nutpie on the marginal posterior, whitened by the curvature at its mode."""

from typing import Any

import numpy as np
from scipy.special import expit

from bayes_bm.errors import FitError
from bayes_bm.inference.laplace import Chains
from bayes_bm.inference.peak import Peak
from bayes_bm.inference.posterior import Posterior
from bayes_bm.likelihood.threads import available_cores, single_threaded_blas
from bayes_bm.progress import progress_bar

_STATISTICS = {
    "lp": "logp",
    "acceptance_rate": "mean_tree_accept",
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "n_steps",
    "step_size": "step_size",
}


class _Whitened:
    """The posterior in coordinates where it is close to a standard normal.

    Near zero the log of a variance has a long left tail and a cliff on the right, which no one
    step size suits. So the sampler moves y, with √variance = unit × softplus(y): like the log
    near zero and like the standard deviation further out.
    """

    def __init__(self, posterior: Posterior, peak: Peak) -> None:
        self._posterior = posterior
        self._soft = np.flatnonzero(posterior.log_variances)
        relative_error = np.linalg.norm(peak.spread[self._soft], axis=1) / 2
        softplus = 1 / np.clip(relative_error, 1e-6, 1.0)
        self._log_unit = peak.point[self._soft] / 2 - np.log(softplus)
        self._centre, spread = peak.point.copy(), peak.spread.copy()
        self._centre[self._soft] = softplus + np.log(-np.expm1(-softplus))
        spread[self._soft] *= (softplus / (2 * expit(self._centre[self._soft])))[:, None]
        self._axes = np.linalg.qr(spread.T, mode="r").T

    def point(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the posterior's point, softplus(y), and the slope of softplus(y)."""
        point = self._centre + z @ self._axes.T
        y = point[..., self._soft]
        softplus = np.logaddexp(0, y)
        point[..., self._soft] = 2 * (np.log(softplus) + self._log_unit)
        return point, softplus, expit(y)

    def gradient(self, z: np.ndarray, cores: int) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            point, softplus, rise = self.point(z)
            value, slope = self._posterior.gradient(point, cores)
            ratio = rise / softplus
            slope[self._soft] = (2 * slope[self._soft] - 1) * ratio + 1 - rise
            return value + np.log(ratio).sum(), slope @ self._axes


def sample(
    posterior: Posterior,
    peak: Peak,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    *,
    tune: int,
    target_accept: float,
) -> Chains:
    """Run the chains. They are threads, and cores that they leave idle go to the kernel."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    whitened, size = _Whitened(posterior, peak), len(peak.point)
    cores = posterior.histories.cores or available_cores()
    model = from_pyfunc(
        size,
        lambda: lambda z: whitened.gradient(z, max(1, cores // chains)),
        lambda *seeds: lambda z: {"z": z.copy()},
        [np.dtype(float)],
        [(size,)],
        ["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1.5, 1.5, size),
    )
    with single_threaded_blas(), progress_bar("Sampling (NUTS)", chains * (draws + tune)) as bar:
        # Not blocking: nutpie would answer Ctrl-C with a shortened trace and no error.
        running: Any = nutpie.sample(
            model,
            draws=draws,
            tune=tune,
            chains=chains,
            cores=min(cores, chains),
            seed=int(rng.integers(2**31)),
            target_accept=target_accept,
            save_warmup=False,
            progress_bar=False,
            progress_callback=lambda each: bar.update(sum(c.finished_draws for c in each) - bar.n),
            blocking=False,
        )
        try:
            trace = running.wait()
        except KeyboardInterrupt:
            running.cancel()
            raise
        except RuntimeError as error:
            raise FitError(f"The sampler failed: {error}") from error
    statistics = {ours: trace.sample_stats[theirs].values for ours, theirs in _STATISTICS.items()}
    return Chains(whitened.point(trace.posterior["z"].values)[0], statistics, "nuts")
