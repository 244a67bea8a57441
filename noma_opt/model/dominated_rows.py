"""Leaving out the rows of the rate table that can never set their stream's rate."""

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.model.rate_table import RateTable


@in_place_kernel
def _is_outdone(
    table: RateTable, transmitter: Ints, least: Floats, room: Floats, row: int, rival: int, slope: Floats
) -> bool:
    """Whether the level of `rival` is no less than that of `row` at all feasible powers. Ties go one way.

    `slope` (T,) is room to work in.
    """
    lead = table.noise[rival] - table.noise[row]
    for t in range(len(room)):
        slope[t] = 0.0
    for j in range(len(least)):
        difference = table.coupling[rival, j] - table.coupling[row, j]
        lead += difference * least[j]
        slope[transmitter[j]] = min(slope[transmitter[j]], difference)
    for t in range(len(room)):
        lead += slope[t] * room[t]
    return lead > 0 or (lead == 0 and rival > row)


@kernel
def rows_that_matter(
    table: RateTable, transmitter: Ints, least: Floats, room: Floats, stream: Ints
) -> tuple[Ints, Ints]:
    """The rows that can be the worst of one of `stream`, and `first_row` for them.

    Args:
        least: (S,), the least powers of any feasible point.
        room: (T,), what they leave of each cap.
    """
    kept = np.empty(len(table.noise), np.int64)
    first_row = np.zeros(len(stream) + 1, np.int64)
    slope = np.empty(len(room))
    count = 0
    for i in range(len(stream)):
        first, end = table.first_row[stream[i]], table.first_row[stream[i] + 1]
        for row in range(first, end):
            matters = True
            for rival in range(first, end):
                if rival != row and _is_outdone(table, transmitter, least, room, row, rival, slope):
                    matters = False
                    break
            is_last_chance = row == end - 1 and count == first_row[i]  # Rounding can tie rows in a circle.
            if matters or is_last_chance:
                kept[count] = row
                count += 1
        first_row[i + 1] = count
    return kept[:count], first_row
