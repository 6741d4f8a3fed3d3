"""Which of a fit's draws a figure rests on, and whether each is integrated exactly."""

from dataclasses import replace

from bayes_bm.arguments import require_whole
from bayes_bm.errors import warn
from bayes_bm.inference.record import Record
from bayes_bm.likelihood.parameters import Draws
from bayes_bm.rating.narrow import condensed

_FEW_DRAWS = 1000
# A large book's posterior is so narrow that fewer draws leave less Monte Carlo error than all of
# a small book's. The rule looks at the fitted book, so a policy's figures do not depend on which
# others are asked for with it.
_LARGE_BOOK, _LARGE_BOOK_DRAWS = 20_000, 500


def is_exact(available: int, asked: int | None = None) -> bool:
    """Say whether to do without the expansion: where draws were asked for, or there are few."""
    return asked is not None or available <= _FEW_DRAWS


def chosen_draws(record: Record, draws: int | None) -> Draws:
    """Return so many evenly spaced draws, or all."""
    if draws is None:
        return record.draws()
    require_whole("draws", draws, 1)
    return record.draws().thin(draws)


def is_large(record: Record) -> bool:
    """Say whether the fitted book was so large that its posterior is narrow."""
    return bool(record.data["n_policies"] > _LARGE_BOOK)


def rating_draws(record: Record, draws: int | None = None) -> Draws:
    """Return those for work that is done draw by draw: by default, fewer for a large book."""
    return chosen_draws(record, _LARGE_BOOK_DRAWS if draws is None and is_large(record) else draws)


def for_means(record: Record, draws: Draws) -> Draws:
    """Return fewer points that give the same means, if the fitted book was large enough."""
    few = condensed(record.draws(), 0.9) if is_large(record) else None
    return few.points if few and len(few.points) < len(draws) else draws


def yearly_draws(record: Record, draws: Draws) -> Draws:
    """Return draws with the noise of a whole year, for a table whose unit is the year."""
    if (periods := record.periods_a_year) == 1:
        return draws
    if record.laws.saturated or record.laws.fades:
        kind = "a saturated" if record.laws.saturated else "a fading"
        warn(
            f"The model was fitted to {periods} periods a year, and here a year is one period with "
            f"the same variance. With {kind} effect that is approximate: fit by years instead."
        )
    alpha, noise = draws.alpha / periods, draws.overdispersion / periods
    return replace(draws, alpha=alpha, saturated_var=(noise - alpha) / (1 + alpha))
