"""Each part of the job against one default ``nb_shared`` fit, taking turns in one process."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from expansion import largest_errors

import bayes_bm as bm
from bayes_bm.data.panel import Panel

QUOTES = 100


def seconds(work: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    start = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - start


def whole_job(panel: Panel, formula: str, saturated: bool) -> dict[str, float]:
    """Return median seconds by part, and the errors of the expansion."""
    model, other = bm.Model("nb_shared", formula), bm.Model("nb_shared_saturated", formula)
    few = panel.subset(panel.policy_index % (panel.n_policies // 300) == 0)
    bm.analyse(few, seed=1)  # loads all compiled code
    fits: dict[str, bm.Fit] = {}
    parts: dict[str, Callable[[], Any]] = {
        "fit": lambda: fits.update(plain=model.fit(panel, seed=1)),
        "rate": lambda: fits["plain"].rate(panel),
        "analyse": lambda: bm.analyse(panel, formula, seed=1),
    }
    if saturated:
        bm.Model("nb_shared_saturated").mle(few)
        parts["saturated_fit"] = lambda: fits.update(saturated=other.fit(panel, seed=1))
        parts["saturated_rate"] = lambda: fits["saturated"].rate(panel)
    chosen = np.linspace(0, panel.n_policies - 1, QUOTES).astype(int)
    histories = [panel.frame[panel.policy_index == each].to_dict("records") for each in chosen]
    times: dict[str, list[float]] = {name: [] for name in (*parts, "quote")}
    for _ in range(1 if panel.n_policies > 20_000 else 5):
        for name, work in parts.items():
            times[name].append(seconds(work))
        times["quote"] += [seconds(fits["plain"].quote, rows, rows[-1]) for rows in histories]
    means, ends = np.max([largest_errors(fit, panel, 1300) for fit in fits.values()], axis=0)
    found = {name: float(np.median(each)) for name, each in times.items()}
    slowest = float(np.quantile(times["quote"], 0.95))
    return found | {"quote_95": slowest, "mean_error": float(means), "end_error": float(ends)}
