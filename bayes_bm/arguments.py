"""Checks on the plain arguments that many functions share."""

import secrets
from numbers import Integral, Real

from bayes_bm.errors import SpecError


def require_whole(name: str, value: object, least: int) -> None:
    """Refuse an option that is not a whole number from ``least`` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecError(f"{name} must be a whole number from {least} up, not {value!r}.")


def require_probability(name: str, value: object) -> None:
    """Refuse an option that is not strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise SpecError(f"{name} must lie between 0 and 1, such as 0.9, not {value!r}.")


def choose_seed(seed: int | None) -> int:
    """Return the seed, or a fresh one that can be recorded."""
    if seed is None:
        return secrets.randbelow(2**31)
    require_whole("seed", seed, 0)
    return int(seed)
