"""The tables of docs/speed.md, each from the rows of one run."""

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


def write_tables(runs: pd.DataFrame, wanted: Iterable[str], page: Path = PAGE) -> None:
    """Replace each wanted table, which stands under a comment with its name."""
    french = ["fit", "mle", "glmmTMB", "lme4", "bambi", "latent"]
    makers = {
        "samplers": _samplers,
        "estimates": lambda x: _against_ours(_rows(x, ["mle", "glmmTMB", "lme4"], book="lgpif")),
        "french": lambda x: _against_ours(_rows(x, french, book="french", model="poisson_shared")),
    }
    text = page.read_text(encoding="utf-8")
    for name in wanted:
        head, *body = (f"| {' | '.join(line)} |\n" for line in makers[name](runs))
        table = head + "|---" * (head.count("|") - 1) + "|\n" + "".join(body)
        before, after = re.split(rf"(?m)(?<=^<!--{name}-->\n)(?:\|.*\n)+", text)
        text = before + table + after
    page.write_text(text, encoding="utf-8")
