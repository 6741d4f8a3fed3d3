"""Whether a refinement has earned its place: on other policies, or on later years."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from bayes_bm.checks.refine.candidates import OF_TIME, Candidate
from bayes_bm.checks.refine.trials import Trials
from bayes_bm.inference.spec import Spec

_LEAST_GAIN = 1.5  # in log score, beside the log of the number of candidates
_LEAST_SHARE = 0.01  # of history's gain, for which fading is worth fits that take far longer


class Trial(NamedTuple):
    """A gain in held-out log score, with its standard error over policies."""

    gain: float = math.nan
    error: float = math.nan
    kept: bool = False


class Judge:
    """It scores each model once."""

    def __init__(self, trials: Trials, n_candidates: int) -> None:
        self._held_out, self._later = cache(trials.held_out), cache(trials.later_years)
        self._least = _LEAST_GAIN + math.log(max(n_candidates, 1))

    def trial(self, model: Spec, candidate: Candidate) -> Trial:
        """Set a model with the candidate against the model without it."""
        if candidate.kind not in OF_TIME:
            return self._judged(self._held_out(candidate.added_to(model)) - self._held_out(model))
        scores, alone = self._later(model)
        # Years rise and fall for all policies at once, so for the calendar one year is one trial.
        if len(scores) < (2 if candidate.kind == "calendar" else 1):
            return Trial()
        gains = self._later(candidate.added_to(model))[0] - scores
        mostly = np.mean(gains.sum(axis=1) > 0) > 0.5
        matters = candidate.kind != "fading" or gains.sum() > _LEAST_SHARE * (scores - alone).sum()
        return self._judged(gains.sum(axis=0), bool(mostly and matters))

    def _judged(self, gains: np.ndarray, sound: bool = True) -> Trial:
        gain, error = gains.sum(), gains.std(ddof=1) * math.sqrt(len(gains))
        return Trial(gain, error, sound and bool(gain > max(error, self._least)))
