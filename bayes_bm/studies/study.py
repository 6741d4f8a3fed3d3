"""Run a study by name, and write its tables and its figure."""

import html
import os
import textwrap
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, overload

import pandas as pd

from bayes_bm.arguments import require_whole
from bayes_bm.errors import FitError, OutputError, SpecError, suggest, warn
from bayes_bm.files.output import atomic_path, check_output, write_table
from bayes_bm.likelihood.threads import available_cores
from bayes_bm.studies.calibration import CALIBRATION, SAMPLERS
from bayes_bm.studies.checkpoint import Checkpoint
from bayes_bm.studies.credibility import BAYES, SIMULATION1, SIMULATION2
from bayes_bm.studies.plan import Plan
from bayes_bm.studies.rejection import POWER, REJECTION, THEOREM1
from bayes_bm.studies.replication import complete
from bayes_bm.studies.table1 import TABLE1

_BY_LIKELIHOOD = (TABLE1, THEOREM1, SIMULATION1, SIMULATION2, POWER, REJECTION)
PLANS = {plan.name: plan for plan in (*_BY_LIKELIHOOD, BAYES, CALIBRATION, SAMPLERS)}
_ENDINGS = (".csv", "_replications.csv", ".png", ".checkpoint")
_ROWS_SHOWN = 40


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A finished study.

    Attributes
    ----------
    table
        The summary. Its column ``se``, where there is one, is the Monte Carlo standard error.
    fits
        A row for each fit of each replication. ``failure`` says why a fit gave no result, and
        ``warning`` what is doubtful about one that did; both are empty when all is well.
    replications
        Over all settings.
    files
        The table, the fits and the figure, as written.
    seconds, cpu_seconds
        The wall time of this call, and the processor time of all replications, resumed or not.
    """

    name: str
    table: pd.DataFrame
    fits: pd.DataFrame
    replications: int
    seed: int
    files: tuple[Path, ...]
    seconds: float
    cpu_seconds: float

    @property
    def failures(self) -> pd.DataFrame:
        """The fits that gave no result, and so are not in the summary."""
        return self.fits[self.fits["failure"] != ""]

    def _remarks(self) -> str:
        doubtful = ((self.fits["warning"] != "") & (self.fits["failure"] == "")).sum()
        text = (
            f"{self.replications:,} replications in all, seed {self.seed}: {len(self.fits):,} "
            f"fits, {len(self.failures):,} failed, {doubtful:,} with a warning."
        )
        if "method" in self.fits:
            used = self.fits["method"].value_counts()
            text += f" Samplers: {', '.join(f'{name} {n:,}' for name, n in used.items())}."
        return f"{text} {self.seconds:.0f} s, and {self.cpu_seconds:.0f} s of processor time."

    def __repr__(self) -> str:
        table = self.table.to_string(
            index=False, float_format="{:.4g}".format, na_rep="", max_rows=_ROWS_SHOWN
        )
        title = f"{self.name}. {PLANS[self.name].design}"
        return "\n\n".join([textwrap.fill(title, 100), table, textwrap.fill(self._remarks(), 100)])

    def _repr_html_(self) -> str:
        table = self.table.to_html(index=False, border=0, na_rep="", max_rows=_ROWS_SHOWN)
        design = html.escape(PLANS[self.name].design)
        return f"<p><b>{self.name}.</b> {design}</p>{table}<p>{self._remarks()}</p>"


@overload
def study(  # type: ignore[overload-overlap]
    name: Literal["all"],
    out: str | os.PathLike[str],
    *,
    replications: int | None = None,
    seed: int = 1,
    cores: int | None = None,
    client: Any = None,
    restart: bool = False,
) -> dict[str, Study]: ...
@overload
def study(
    name: str,
    out: str | os.PathLike[str],
    *,
    replications: int | None = None,
    seed: int = 1,
    cores: int | None = None,
    client: Any = None,
    restart: bool = False,
) -> Study: ...
def study(
    name: str,
    out: str | os.PathLike[str],
    *,
    replications: int | None = None,
    seed: int = 1,
    cores: int | None = None,
    client: Any = None,
    restart: bool = False,
) -> Study | dict[str, Study]:
    """Run a simulation study, or resume it, and write its tables and its figure.

    Each replication has its own seed, so the result does not depend on the workers, on the order
    in which they finish, or on interruptions.

    Parameters
    ----------
    name
        By maximum likelihood: ``table1``, ``theorem1``, ``simulation1``, ``simulation2``,
        ``power`` or ``rejection``; ``all`` runs these six and returns them by name. By the
        Bayesian fit: ``bayes``, ``calibration`` or ``samplers``.
    out
        The folder for ``NAME.csv``, ``NAME_replications.csv``, ``NAME.png`` and
        ``NAME.checkpoint``. Replications already in the checkpoint are not run again.
    replications
        For each setting. By default the paper's number, where it has one.
    seed
        One seed gives one result.
    cores
        Worker processes on this machine, by default one for each core.
    client
        A ``distributed.Client`` or a scheduler's address, to run on a Dask cluster instead.
    restart
        Discard the checkpoint, as a run with another seed or release must.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = study("table1", folder, replications=2, cores=1)
    >>> list(result.table.columns), len(result.fits), len(result.failures)
    (['intercept', 'saturated_var', 'mean', 'sd'], 16, 0)
    """
    if not isinstance(name, str) or name not in (*PLANS, "all"):
        raise SpecError(f"Unknown study {name!r}. {suggest(name, [*PLANS, 'all'])}")
    require_whole("seed", seed, 0)
    if replications is not None:
        require_whole("replications", replications, 1)
    if cores is not None:
        require_whole("cores", cores, 1)
        if client is not None:
            raise SpecError("Give cores for this machine or a cluster to run on, not both.")
    folder = check_output(out, folder=True)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    # Every path and checkpoint is checked before any of the work.
    opened = []
    for plan in _BY_LIKELIHOOD if name == "all" else [PLANS[name]]:
        *files, saved = (check_output(folder / f"{plan.name}{ending}") for ending in _ENDINGS)
        opened.append((plan, files, Checkpoint(saved, plan, int(seed), restart=restart)))
    results = {}
    for plan, files, checkpoint in opened:
        start, tasks = time.perf_counter(), plan.tasks(replications)
        complete(plan, int(seed), tasks, checkpoint, cores or available_cores(), client)
        fits = pd.DataFrame(
            plan.settings[task[0]] | {"replication": task[1]} | row
            for task in tasks
            for row in checkpoint.done[task]
        )
        fits = fits[[*fits.columns.drop(["failure", "warning"]), "failure", "warning"]]
        table = _write(plan, fits, *files)
        seconds = time.perf_counter() - start, sum(checkpoint.cpu_seconds[each] for each in tasks)
        results[plan.name] = Study(
            plan.name, table, fits, len(tasks), int(seed), tuple(files), *seconds
        )
    return results if name == "all" else results[name]


def _write(
    plan: Plan, fits: pd.DataFrame, table_file: Path, fits_file: Path, figure_file: Path
) -> pd.DataFrame:
    write_table(fits, fits_file, index=False)
    failed = fits["failure"] != ""
    if failed.all():
        raise FitError(
            f"Every fit of {plan.name} failed; see {fits_file}. The first: {fits['failure'][0]}"
        )
    for which, column, fate in (
        (failed, "failure", "failed, and are not in the summary"),
        (~failed & (fits["warning"] != ""), "warning", "gave a warning, and are in the summary"),
    ):
        if which.any():
            warn(
                f"{plan.name}: {which.sum():,} of {len(fits):,} fits {fate}. See the column "
                f"{column!r} of {fits_file.name}. The first: {fits[column][which].iloc[0]}"
            )
    table = plan.summarise(fits)
    write_table(table, table_file, index=False)
    with atomic_path(figure_file) as draft:
        plan.draw(table, fits).savefig(draft, format="png", dpi=100)
    return table
