"""NUTS by nutpie on the marginal posterior, whitened by the curvature at its mode."""

from typing import Any

import numpy as np

from bayes_bm.errors import FitError
from bayes_bm.inference.compiled import compiled_density
from bayes_bm.inference.laplace import Chains
from bayes_bm.inference.peak import Gradient, Peak
from bayes_bm.inference.posterior import BlockPosterior, Posterior
from bayes_bm.inference.whitening import Whitening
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


def _density(posterior: BlockPosterior, whitening: Whitening, cores: int) -> Gradient:
    """Return one chain's own. A small book has a compiled one, unless it has refinements."""

    def density(z: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = whitening.gradients(z[None], lambda x: posterior.gradients(x, cores))
        return values[0], slopes[0]

    compiled = compiled_density(posterior, whitening) if isinstance(posterior, Posterior) else None
    return compiled or density


def sample(
    posterior: BlockPosterior,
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

    whitening, size = Whitening(peak, posterior.log_variances), len(peak.point)
    cores = posterior.cores or available_cores()
    model = from_pyfunc(
        size,
        lambda: _density(posterior, whitening, max(1, cores // chains)),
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
    return Chains(whitening.points(trace.posterior["z"].values), statistics, "nuts")
