"""NUTS by nutpie on a posterior, whitened by the curvature at its mode."""

from typing import Any

import numpy as np

from bayes_bm.errors import FitError
from bayes_bm.inference.samplers.laplace import Chains
from bayes_bm.inference.samplers.peak import Peak
from bayes_bm.inference.samplers.target import Density
from bayes_bm.inference.samplers.whitening import Whitening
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


def sample(
    posterior: Density,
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
        lambda: posterior.whitened(whitening, max(1, cores // chains)),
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
