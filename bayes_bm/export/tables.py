"""Factor tables, and how a row finds its place in them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd

type Rows = Mapping[str, np.ndarray]  # by column. The period's holds positions on its axis


def rounded(values: Any) -> Any:
    """Keep six significant digits: a rater's numbers are the ones that its tables show."""
    found = np.array([float(f"{each:.6g}") for each in np.ravel(values)])
    return found if np.ndim(values) else float(found[0])


@dataclass(frozen=True)
class Axis:
    """The ``values`` of a column that a table lists: levels, the starts of bands, or knots.

    Numbers have a price from ``low`` to ``high``. The last position of a period is the priced one.
    """

    column: str
    kind: Literal["level", "period", "band", "curve"]
    values: tuple[Any, ...]
    low: float = -math.inf
    high: float = math.inf

    @property
    def is_listed(self) -> bool:
        return self.kind in ("level", "period")

    @property
    def size(self) -> int:
        return len(self.values) + (self.kind == "period")

    @property
    def points(self) -> np.ndarray:
        """What `Rows` hold at each position."""
        if self.kind == "period":
            return np.arange(self.size)
        return np.array(self.values, object if isinstance(self.values[0], str) else float)

    def place(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each value's position, or −1, and how far it lies toward a curve's next knot."""
        points = self.points
        if self.is_listed:
            return pd.Index(points).get_indexer(x), np.zeros(len(x))
        at = (np.searchsorted(points, x, "right") - 1).clip(
            0, self.size - 1 - (self.kind == "curve")
        )
        along = np.zeros(len(x))
        if self.kind == "curve":
            along = ((x - points[at]) / np.diff(points)[at]).clip(0, 1)
        return np.where((self.low <= x) & (x <= self.high), at, -1), along

    def to_dict(self) -> dict[str, Any]:
        found = {"column": self.column, "kind": self.kind, "values": list(self.values)}
        ends = {
            name: x if math.isfinite(x) else None
            for name, x in (("low", self.low), ("high", self.high))
        }
        return found if self.is_listed else found | ends


@dataclass(frozen=True, eq=False)
class Table:
    """A factor for each listed cell. Any other has the ``default``, or no price.

    A cell's number is Σ position × stride. Between knots, the factor's logarithm is interpolated.
    """

    axes: tuple[Axis, ...]
    cells: np.ndarray
    factors: np.ndarray
    default: float | None = None

    @property
    def name(self) -> str:
        return " × ".join(axis.column for axis in self.axes)

    @property
    def strides(self) -> list[int]:
        return [math.prod(x.size for x in self.axes[k + 1 :]) for k in range(len(self.axes))]

    @property
    def positions(self) -> np.ndarray:
        """Cells × axes."""
        return np.transpose(np.unravel_index(self.cells, [axis.size for axis in self.axes]))

    def corners(self, places: Mapping[Axis, tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
        """Yield the cells around some places, each with its weight, as numbers or as formulas."""
        for steps in product(*(range(1 + (axis.kind == "curve")) for axis in self.axes)):
            cell: Any = sum(step * x for step, x in zip(steps, self.strides, strict=True))
            weight: Any = 1
            for axis, step, stride in zip(self.axes, steps, self.strides, strict=True):
                at, along = places[axis]
                cell = at * stride + cell
                if axis.kind == "curve":
                    weight = weight * (along if step else 1 - along)
            yield cell, weight

    def logs(self, rows: Rows) -> np.ndarray:
        """Return the logarithm of each row's factor, or NaN."""
        places = {axis: axis.place(rows[axis.column]) for axis in self.axes}
        logs, listed = np.log([*self.factors, self.default or np.nan]), pd.Index(self.cells)
        found = sum(
            weight * logs[listed.get_indexer(cell)] for cell, weight in self.corners(places)
        )
        return np.where(np.min([at for at, _ in places.values()], axis=0) >= 0, found, np.nan)

    def to_dict(self) -> dict[str, Any]:
        pairs = zip(self.positions.tolist(), self.factors.tolist(), strict=True)
        axes = [axis.to_dict() for axis in self.axes]
        return {"axes": axes, "rows": [[*at, x] for at, x in pairs], "default": self.default}


@dataclass(frozen=True, eq=False)
class Part:
    """A base value, times a factor from each table."""

    base: float
    tables: tuple[Table, ...] = ()
    profile: Mapping[str, Any] = field(default_factory=dict)  # at which every factor is one

    def at(self, rows: Rows, size: int) -> np.ndarray:
        return self.base * np.exp(sum((each.logs(rows) for each in self.tables), np.zeros(size)))

    def to_dict(self) -> dict[str, Any]:
        return {"base": self.base, "tables": [each.to_dict() for each in self.tables]}
