"""What a benchmark section returns."""

import math
from dataclasses import dataclass


@dataclass
class Table:
    """Rows of figures under a title. Floats are shown to three digits."""

    title: str
    columns: list[str]
    rows: list[list]

    def column(self, name):
        return [row[self.columns.index(name)] for row in self.rows]

    def markdown(self):
        lines = [self.columns, ["---"] * len(self.columns), *([_cell(x) for x in row] for row in self.rows)]
        return f"### {self.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def percent(share):
    """A share as a percentage with two digits, or as a whole one if it is large."""
    if abs(share) < 1e-5:
        return "under 0.001%"
    return f"{100 * share:,.0f}%" if abs(share) >= 0.0995 else f"{100 * share:.2g}%"


def _cell(value):
    if isinstance(value, float):
        if not math.isfinite(value):
            return "infeasible" if value == math.inf else "-"
        if 0 < abs(value) < 1e-4:  # Of such a number, only the size matters.
            return f"{value:.0e}".replace("e-0", "e-")
        return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
