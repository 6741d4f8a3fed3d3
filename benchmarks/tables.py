"""The tables of docs/speed.md, each from the rows of one run."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

PAGE = Path(__file__).resolve().parents[1] / "docs" / "speed.md"
NAMES = {
    "fit": "**`fit`**",
    "mle": "**`mle`**",
    "nuts": '`method="nuts"`',
    "bambi": "Bambi",
    "latent": "our latent form",
    "lgpif": "LGPIF",
    "french": "French motor",
    "simulated_3000": "3,000 simulated",
}

type Table = list[Sequence[str]]


def number(value: Any, digits: int = 3) -> str:
    """Show enough digits for a reader's own division to agree with the ratios."""
    if pd.isna(value):
        return ""
    return f"{value:,.0f}" if value >= 10 ** (digits - 1) else f"{value:#.{digits}g}"


def _rows(runs: pd.DataFrame, jobs: Iterable[str], **equal: str) -> Iterator[Any]:
    chosen = runs[runs["job"].isin(list(jobs)) & (runs["cache"] != "cold")]
    for _, row in chosen.sort_values("model", kind="stable").iterrows():
        if all(row[name] == value for name, value in equal.items()):
            yield row


def _label(row: Any) -> str:
    remark = "" if row["status"] == "ok" else f" ({row['status']})"
    return f"`{row['model']}`, {NAMES.get(row['job'], row['job'])}{remark}"


def _samplers(runs: pd.DataFrame) -> Table:
    cold = runs[runs["cache"] == "cold"].set_index(["model", "job"])["seconds"]
    lines: Table = [("Run", "Seconds (cold)", "ESS", "Our ESS a second ÷ theirs", "GB", "Gap")]
    for row in _rows(runs, ["fit", "nuts", "bambi", "latent"], book="lgpif"):
        first = cold.get((row["model"], row["job"]))
        time = number(row["seconds"]) + (f" ({number(first)})" if first else "")
        lead, gap = (number(row["fit_ess_rate_vs_this"]), f"{row['gap_sd']:.2f}")
        lead, gap = ("", "") if row["job"] == "fit" else (lead, gap)
        lines.append((_label(row), time, number(row["ess"]), lead, f"{row['peak_gb']:.2f}", gap))
    return lines


def _against_ours(rows: Iterable[Any]) -> Table:
    lines: Table = [("Run", "Seconds", "÷ `fit`", "÷ `mle`", "GB")]
    for row in rows:
        ratios = [
            row.get(f"time_vs_{name}") if row["job"] not in ("fit", "mle") else None
            for name in ("fit", "mle")
        ]
        lines.append(
            (_label(row), *map(number, (row.get("seconds"), *ratios)), f"{row['peak_gb']:.2f}")
        )
    return lines


def _whole_job(runs: pd.DataFrame) -> Table:
    heads = ("Book", "`fit`, seconds", "`rate`", "`analyse`", "`quote`", "Saturated `fit`")
    lines: Table = [(*heads, "Its `rate` ÷ that", "Errors", "GB")]
    for row in _rows(runs, ["whole_job", "avx2"]):
        ratios = [
            row.get(name, math.nan) / row["fit"]
            for name in ("rate", "analyse", "quote", "saturated_fit")
        ]
        ratios.append(row.get("saturated_rate", math.nan) / row.get("saturated_fit", 1))
        book = NAMES[row["book"]] + ", AVX2" * (row["job"] == "avx2")
        errors = f"{row['mean_error']:.3%}, {row['end_error']:.2%}"
        shown = [number(each, 3 if each >= 1 else 2) for each in ratios]
        lines.append((book, number(row["fit"]), *shown, errors, f"{row['peak_gb']:.2f}"))
    return lines


def _sizes(runs: pd.DataFrame) -> Table:
    lines: Table = [("Policies", "`fit`, seconds", "ESS", "`rate`, seconds", "GB")]
    for row in _rows(runs, ["fit_and_rate"]):
        figures = map(number, (row["seconds"], row["ess"], row["rating_seconds"]))
        lines.append((f"{int(row['book'].split('_')[1]):,}", *figures, f"{row['peak_gb']:.1f}"))
    return lines


def _refined(runs: pd.DataFrame) -> Table:
    lines: Table = [("Choosing, seconds", "Sampling, seconds", "÷ `fit`", "ESS", "GB")]
    for row in _rows(runs, ["refine"], book="french"):
        names = ("choosing_seconds", "seconds", "time_vs_fit", "ess")
        lines.append((*(number(row[name]) for name in names), f"{row['peak_gb']:.2f}"))
    return lines


def write_tables(runs: pd.DataFrame, wanted: Iterable[str], page: Path = PAGE) -> None:
    """Replace each wanted table, which stands under a comment with its name."""
    french = ["fit", "mle", "glmmTMB", "lme4", "bambi", "latent"]
    makers = {
        "samplers": _samplers,
        "estimates": lambda x: _against_ours(_rows(x, ["mle", "glmmTMB", "lme4"], book="lgpif")),
        "french": lambda x: _against_ours(_rows(x, french, book="french", model="poisson_shared")),
        "slow-peers": lambda x: _against_ours(_rows(x, french, book="french", model="nb_shared")),
        "whole-job": _whole_job,
        "sizes": _sizes,
        "refined": _refined,
    }
    text = page.read_text(encoding="utf-8")
    for name in wanted:
        head, *body = (f"| {' | '.join(line)} |\n" for line in makers[name](runs))
        table = head + "|---" * (head.count("|") - 1) + "|\n" + "".join(body)
        before, after = re.split(rf"(?m)(?<=^<!--{name}-->\n)(?:\|.*\n)+", text)
        text = before + table + after
    page.write_text(text, encoding="utf-8")
