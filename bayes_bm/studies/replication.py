"""Running a study's replications: in this process, through joblib, or on a Dask cluster."""

import threading
import time
import zlib
from collections.abc import Generator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing
from itertools import batched, groupby
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from bayes_bm.cluster import connect
from bayes_bm.errors import FitError
from bayes_bm.likelihood.threads import single_threaded_blas
from bayes_bm.progress import progress_bar
from bayes_bm.studies.checkpoint import Batch, Checkpoint
from bayes_bm.studies.plan import Plan, Task

type Job = tuple[int, list[int]]  # a setting, and some of its replications

# Catching warnings is not thread-safe, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()
_RESUMES = "The finished replications are kept: run the study again to resume."


def run_batch(plan: Plan, seed: int, job: Job) -> Batch:
    """Run some replications. The study, the setting and its own number seed each of them."""
    setting, replications = job
    rows = []
    with _ONE_AT_A_TIME, single_threaded_blas():
        start = time.process_time()
        for replication in replications:
            key = (zlib.crc32(plan.name.encode()), setting, replication)
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
            rows.append(plan.replicate(rng, **plan.settings[setting]))
        return Batch(setting, replications, rows, time.process_time() - start)


def complete(
    plan: Plan, seed: int, tasks: list[Task], checkpoint: Checkpoint, cores: int, client: Any
) -> None:
    """Run the replications that the checkpoint lacks, and add them to it as they finish."""
    missing = [task for task in tasks if task not in checkpoint.done]
    jobs = [
        (setting, [replication for _, replication in some])
        for setting, group in groupby(missing, key=lambda task: task[0])
        for some in batched(group, plan.batch)
    ]
    if not jobs:
        return
    # Early replications first mixes quick settings with slow ones, so the time left is honest.
    last = dict(tasks)
    jobs.sort(key=lambda job: job[1][0] / (last[job[0]] + 1))
    if client is None:
        batches = _on_this_machine(plan, seed, jobs, cores)
    else:
        batches = _on_cluster(plan, seed, jobs, client)
    with closing(batches), progress_bar(plan.name, sum(len(job[1]) for job in jobs)) as bar:
        for batch in batches:
            checkpoint.add(batch)
            bar.update(len(batch.rows))


def _on_this_machine(plan: Plan, seed: int, jobs: list[Job], cores: int) -> Generator[Batch]:
    parallel = Parallel(min(cores, len(jobs)), return_as="generator_unordered", batch_size=1)
    try:
        yield from parallel(delayed(run_batch)(plan, seed, job) for job in jobs)
    except BrokenExecutor as error:
        raise FitError(
            f"A worker process died, perhaps for want of memory. {_RESUMES} Fewer cores need less."
        ) from error


def _on_cluster(plan: Plan, seed: int, jobs: list[Job], client: Any) -> Generator[Batch]:
    with connect(client) as cluster:
        from distributed import KilledWorker, as_completed

        futures = [
            cluster.submit(run_batch, plan, seed, job, pure=False, priority=-place)
            for place, job in enumerate(jobs)
        ]
        try:
            for future in as_completed(futures, loop=cluster.loop):
                yield future.result()
                future.release()
        except (KilledWorker, CancelledError) as error:
            raise FitError(f"The cluster gave up on a replication: {error} {_RESUMES}") from error
        finally:
            for future in futures:
                future.release()
