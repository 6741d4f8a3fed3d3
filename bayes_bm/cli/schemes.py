"""The option ``--schemes``."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from bayes_bm.cli.options import is_spec
from bayes_bm.errors import SpecError

SchemeTexts = Annotated[
    list[str] | None,
    typer.Option(
        help="A scheme to score in the backtest: french, a column of today's factors, or a scale's "
        "NAME.toml. Repeat it.",
        metavar="[NAME=]SCHEME",
    ),
]


def choose_schemes(texts: list[str] | None) -> dict[str, Any]:
    """Return the schemes by name."""
    from bayes_bm.rating.scales.scale import Scale

    found: dict[str, Any] = {}
    for text in texts or ():
        name, _, value = text.rpartition("=")
        if (name := name or (Path(value).stem if is_spec(value) else value)) in found:
            raise SpecError(f"Two schemes are named {name!r}. Name each: --schemes NAME={value}.")
        try:
            if is_spec(value):
                found[name] = Scale(**tomllib.loads(Path(value).read_text(encoding="utf-8-sig")))
            else:
                found[name] = Scale.french() if value == "french" else value
        except (TypeError, ValueError) as error:
            raise SpecError(
                f"{value} is not a scale ({error}). It holds the arguments of bm.Scale, such as "
                "levels = 6, up = 2, entry = 3 and multiples = [...], a line each."
            ) from None
    return found
