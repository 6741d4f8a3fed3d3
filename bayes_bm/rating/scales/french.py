"""The French coefficient de réduction-majoration, as a ladder.

The rules are those of the annex to article A121-1 of the Code des assurances, for claims wholly at
fault. Coefficients are in hundredths, because floating point would cut 0.60 × 0.95 down to 0.56.
"""

from functools import cache
from typing import NamedTuple

_ENTRY, _LOWEST, _HIGHEST = 100, 50, 350
_MOST_CLAIMS = 10  # which take anybody to the top
_YEARS_FOR_A_FREE_CLAIM = 3


class _State(NamedTuple):
    coefficient: int
    to_wait: int  # years at the lowest coefficient that are still needed for a free claim
    claimed: bool  # in the last year, which matters only above the entry


def _next(state: _State, claims: int) -> _State:
    old, wait = state.coefficient, _YEARS_FOR_A_FREE_CLAIM
    if claims:
        charged = claims - (state.to_wait == 0)
        new = min(old * 5**charged // 4**charged, _HIGHEST)
    else:
        new = max(old * 95 // 100, _LOWEST)
        new = new if state.claimed else min(new, _ENTRY)
        wait = max(state.to_wait - 1, 0) if old == _LOWEST else wait
    return _State(new, wait, bool(claims) and new > _ENTRY)


@cache
def french_ladder() -> tuple[tuple[tuple[int, ...], ...], tuple[float, ...], int]:
    """Return the transitions, the multiples and the entry level. A level is a state with memory."""
    entry = _State(_ENTRY, _YEARS_FOR_A_FREE_CLAIM, False)
    found, new = set[_State](), {entry}
    while new:
        found |= new
        new = {_next(each, claims) for each in new for claims in range(_MOST_CLAIMS + 1)} - found
    level = {state: place for place, state in enumerate(sorted(found))}
    moves = (tuple(level[_next(x, claims)] for claims in range(_MOST_CLAIMS + 1)) for x in level)
    return tuple(moves), tuple(each.coefficient / 100 for each in level), level[entry]
