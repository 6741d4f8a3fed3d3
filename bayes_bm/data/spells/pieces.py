"""Spells cut into years: the calendar's, or each policy's own."""

from typing import NamedTuple

import numpy as np

from bayes_bm.data.spells.cover import Cover
from bayes_bm.files.options import check_size
from bayes_bm.periods.days import year_of, year_start


class Pieces(NamedTuple):
    """Each spell's part in each year, spell after spell."""

    spell: np.ndarray
    year: np.ndarray  # the one in which a policy's own year starts
    first: np.ndarray
    stop: np.ndarray
    exposure: np.ndarray
    start_of_spell: np.ndarray  # by spell: its first piece


def cut(cover: Cover, anniversary: np.ndarray | None, source: str) -> Pieces:
    """Cut every spell. A day is a 365th or a 366th of its year, so that a whole year is one."""
    first, stop = cover.first.astype(np.int32), cover.stop.astype(np.int32)  # half the memory
    first_year = year_of(anniversary, first)
    count = year_of(anniversary, stop - 1) - first_year + 1
    check_size(int(count.sum()), f"{source}, cut into years,")
    starts, spell = np.cumsum(count) - count, np.repeat(np.arange(len(count)), count)
    year = np.arange(len(spell), dtype=np.int32)
    year += (first_year - starts).astype(np.int32)[spell]
    own = None if anniversary is None else anniversary[spell]
    opens, closes = year_start(own, year), year_start(own, year + 1)
    first, stop = np.maximum(first[spell], opens), np.minimum(stop[spell], closes)
    return Pieces(spell, year, first, stop, (stop - first) / (closes - opens), starts)
