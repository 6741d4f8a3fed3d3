"""What `build_panel` was told of an export's shape, checked as far as that needs no file."""

from dataclasses import dataclass
from numbers import Real

from bayes_bm.data.computed import parse
from bayes_bm.data.renaming import Suffix
from bayes_bm.errors import SpecError


@dataclass(frozen=True, kw_only=True)
class Shape:
    """The options that name no column. ``since`` and ``valuation`` are days from 1970."""

    years: str
    since: int | None
    valuation: int | None
    end_inclusive: bool | None
    overlaps: str | None
    term_suffix: Suffix | None
    claim_suffix: Suffix | None
    count_if: str | None
    count_nil: bool
    max_unplaced: float
    day_first: bool | None

    def __post_init__(self) -> None:
        if self.years not in ("calendar", "policy"):
            raise SpecError(f"years must be 'calendar' or 'policy', not {self.years!r}.")
        if self.overlaps not in (None, "add", "replace"):
            raise SpecError(f"overlaps must be 'add' or 'replace', not {self.overlaps!r}.")
        if self.end_inclusive not in (None, True, False) or self.count_nil not in (True, False):
            raise SpecError("end_inclusive and count_nil must each be True or False.")
        if not isinstance(share := self.max_unplaced, Real) or not 0 <= float(share) <= 1:
            raise SpecError(f"max_unplaced must be a share from 0 to 1, not {share!r}.")
        for name in ("term_suffix", "claim_suffix"):
            value = getattr(self, name)
            is_count = type(value) is int and value > 0
            if not (value is None or is_count or (isinstance(value, str) and value)):
                raise SpecError(
                    f"{name} is the mark before the suffix, such as '-', or the number of its "
                    f"characters, not {value!r}."
                )
        if self.count_if is not None:
            parse("count_if", self.count_if)
