"""Draws of one of our own PyMC models, by ``pm.sample``."""

from collections.abc import Sequence

import pymc as pm
import xarray as xr

from bayes_bm.errors import FitError
from bayes_bm.inference.settings import Settings
from bayes_bm.inference.spec import PARAMETERS
from bayes_bm.likelihood.threads import available_cores
from bayes_bm.progress import progress_is_shown


def sample(
    model: pm.Model, settings: Settings, cores: int | None, names: Sequence[str] = PARAMETERS
) -> xr.DataTree:
    """Keep the parameters alone. The fit makes its own checks of convergence."""
    try:
        trace = pm.sample(
            settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=min(cores or available_cores(), settings.chains),
            random_seed=settings.seed,
            target_accept=settings.target_accept,
            var_names=[name for name in names if name in model.named_vars],
            compute_convergence_checks=False,
            quiet=not progress_is_shown(),
            model=model,
        )
    except (RuntimeError, pm.exceptions.SamplingError) as error:
        raise FitError(f"The sampler failed: {error}") from error
    # PyMC answers Ctrl-C with a shortened trace and no error.
    sizes = trace["posterior"].sizes
    if (sizes["chain"], sizes["draw"]) != (settings.chains, settings.draws):
        raise KeyboardInterrupt
    return trace
