"""What the steps of one analysis share."""

from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bayes_bm.analysis.options import Options
from bayes_bm.data.panel import Panel
from bayes_bm.errors import BayesBMError, warn
from bayes_bm.inference.settings import Settings
from bayes_bm.rating.basis.basis import Basis
from bayes_bm.rating.basis.exposure import suited_exposure
from bayes_bm.rating.basis.window import Window


@dataclass(frozen=True, eq=False)
class Job:
    """One book under one set of options. ``bar`` shows the progress."""

    panel: Panel
    options: Options
    bar: Any

    @cached_property
    def basis(self) -> Basis:
        """What is priced. A table of fleets is priced at its latest year's exposure."""
        panel, options = self.panel, self.options
        fits = panel._clock, options.severity
        given: dict[str, Any] = {
            "losses": options.losses,
            "window": Window(options.window, options.lag),
        }
        if options.renewals:
            return Basis.of(panel, options.renewals, *fits, **given)
        if exposure := suited_exposure(panel):
            warn(
                f"The policies of {panel.source} hold well over one unit of exposure a year, as "
                "fleets do, so each is priced at its latest year's exposure. To rate from the "
                'saved fit in the same way, give exposure="latest" (--exposure latest).'
            )
        return Basis.of(panel, None, *fits, exposure=exposure, **given)

    def step[R](self, name: str, work: Callable[..., R], *arguments: Any) -> R:
        """Do some work under a name that the progress bar shows."""
        self.bar.set_description(name, refresh=False)
        result = work(*arguments)
        self.bar.update()
        return result

    def optional[R](self, name: str, work: Callable[[], R]) -> R | None:
        """Take a step that may be skipped. Whatever goes wrong, the premiums are still wanted."""
        words = name.replace("_", " ")
        try:
            return None if name in self.options.skip else self.step(words.capitalize(), work)
        except CancelledError:
            raise
        except Exception as error:
            cause = error if isinstance(error, BayesBMError) else repr(error)
            warn(f"The {words} could not run, and was skipped. {cause}")
            return None

    @property
    def settings(self) -> Settings:
        return Settings(self.options.seed, self.options.draws)
