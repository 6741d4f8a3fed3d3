"""A few numbers that travel with a PyMC model's draws, and say what likelihood they came from."""

import zlib
from typing import NamedTuple, Self

import numpy as np

from bayes_bm.data.panel import Panel
from bayes_bm.inference.problem import Problem
from bayes_bm.inference.record import refinement_sums
from bayes_bm.inference.spec import laws

STAMP = "bayes_bm_stamp"  # a variable of the group constant_data
EXTRA_TERM = "extra_term_size"  # a variable of the posterior, for a trace without that group


class Stamp(NamedTuple):
    """Checksums of the model and of the panel, and each term's mean and spread."""

    has_extra_term: float
    model: float
    panel: float
    moments: np.ndarray

    @classmethod
    def of(cls, problem: Problem, panel: Panel, has_extra_term: bool = False) -> Self:
        effects = laws(problem.spec)
        model = " ".join([problem.spec.name, str(effects.shared), str(effects.saturated)])
        model += "".join(label for each in problem.refinements.coords.values() for label in each)
        model += " fading" * effects.fades
        data = panel.fingerprint + "".join(f"{x:.4g}" for x in refinement_sums(problem.book))
        # Three bytes, so that single precision keeps them.
        sums = (zlib.crc32(text.encode()) >> 8 for text in (model, data))
        return cls(has_extra_term, next(sums), next(sums), np.ravel(problem.centre_and_scale))

    @classmethod
    def read(cls, values: np.ndarray) -> Self:
        return cls(values[0], values[1], values[2], values[3:])

    def values(self) -> np.ndarray:
        return np.hstack(self, dtype=float)
