"""The range and the size of every column, from those of the rates and powers."""

from weakref import WeakKeyDictionary

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.terms.atoms import degrees, family, largest_argument, reach, typical_value
from noma_opt.model.terms.lifting import Form, stacked
from noma_opt.model.terms.table import Table

_ROUNDING = 1e-12
_MAX_PASSES = 25
_known_most_sizes: WeakKeyDictionary[Table, Floats] = WeakKeyDictionary()


def _open_ends(low: Floats, high: Floats) -> int:
    return int(np.count_nonzero(np.isinf(low)) + np.count_nonzero(np.isinf(high)))


def narrowed(weight: Floats, constant: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """A smaller box that still holds every x of the given one with `weight` @ x + `constant` ≥ 0."""
    row, column = np.nonzero((weight != 0) & np.isfinite(constant)[:, None])
    entry = weight[row, column]
    rising = entry > 0
    falling = ~rising
    own_constant = constant[row]
    low = low.copy()
    high = high.copy()
    with np.errstate(invalid="ignore", over="ignore"):
        for _ in range(_MAX_PASSES):
            most = entry * np.where(rising, high[column], low[column])
            is_open = ~np.isfinite(most)
            most[is_open] = 0.0
            total, gross, opened = (np.bincount(row, part)[row] for part in (most, np.abs(most), is_open))
            others = total - most + own_constant + _ROUNDING * (gross + np.abs(own_constant))
            edge = np.where(opened > is_open, np.inf, others) / -entry
            width = high - low
            open_before = _open_ends(low, high)
            np.fmax.at(low, column[rising], edge[rising])
            np.fmin.at(high, column[falling], edge[falling])
            is_news = _open_ends(low, high) < open_before or (high - low < width / 2).any()
            if not is_news or (low > high).any():
                break
    return low, high


def linear_rows(table: Table) -> Form:
    """Affine functions of the columns that are at least 0 wherever the constraints hold."""
    rows = table.rows
    layout = table.layout
    sends = table.dimensions.sends
    total = np.zeros((len(sends), table.columns))
    total[:, layout.cluster_power] = np.eye(len(sends))
    total[:, layout.power] = -sends
    equal = rows.is_equality
    return Form(
        np.concatenate([rows.weight, -rows.weight[equal], table.domain.weight, total, -total]),
        np.concatenate(
            [rows.constant, -rows.constant[equal], table.domain.constant, np.zeros(2 * len(sends))]
        ),
    )


def ranges(table: Table, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Bounds on all columns wherever the constraints hold, given bounds on the columns of `v`."""
    layout = table.layout
    weight, constant = linear_rows(table)
    unknown = np.full(table.columns - layout.size, np.inf)
    low, high = narrowed(weight, constant, np.append(low, -unknown), np.append(high, unknown))
    for node in table.nodes:
        least, most = reach(node, low, high)
        low[node.columns] = np.fmax(low[node.columns], least)
        high[node.columns] = np.fmin(high[node.columns], most)
    return narrowed(weight, constant, low, high) if table.nodes else (low, high)


def within_atoms(table: Table, low: Floats, high: Floats) -> Floats:
    """Upper bounds on all columns, from the outer atoms inward: a small norm has small entries."""
    for node in reversed(table.nodes):
        if (most := largest_argument(node, high[node.columns])) is None:
            continue
        most = most + _ROUNDING * np.abs(most)
        for form in node.arguments:
            if not form.is_fixed:
                weight, constant = form.flat().widened(table.columns)
                with np.errstate(invalid="ignore"):
                    low, high = narrowed(-weight, most - constant, low, high)
    return high


def gross(form: Form, size: Floats) -> Floats:
    """What the entries of `form` would be if nothing in them cancelled, for columns of these sizes."""
    constant = np.abs(form.constant)
    return np.abs(form.weight) @ size[: form.weight.shape[-1]] + np.where(constant < np.inf, constant, 0.0)


def _most_sizes(table: Table) -> Floats:
    """The most that the constraints alone leave to each column, in magnitude; inf if that is 0."""
    if (most := _known_most_sizes.get(table)) is None:
        known = table.layout.size
        most = np.abs(ranges(table, np.zeros(known), np.full(known, np.inf))).max(axis=0)
        most = _known_most_sizes[table] = np.where(most > 0, most, np.inf)
    return most


def balanced_sizes(table: Table, known: Floats) -> Floats:
    """Every column's size, from those of `v`.

    A user's variable is as large as what it is set against, unless its constraints keep it smaller.
    """
    size = np.append(known, np.full(table.columns - len(known), np.nan))
    arguments = [form for node in table.nodes for form in node.arguments if not form.is_fixed]
    tied = stacked([Form(table.rows.weight, table.rows.constant), *arguments], table.columns)
    goals = stacked([table.utility, *filter(None, [table.consumption])], table.columns)
    while True:
        _size_atoms(table, size)
        unknown = np.isnan(size)
        if not unknown.any():
            return size
        # The surest evidence first, and one kind at a time.
        for found in (_against(tied, size), _under_atoms(table, size), _alone(tied), _against(goals, size)):
            if (is_new := unknown & (found > 0) & (found < np.inf)).any():
                size[is_new] = np.minimum(found, _most_sizes(table))[is_new]
                break
        else:
            size[unknown.argmax()] = 1.0


def _size_atoms(table: Table, size: Floats) -> None:
    for node in table.nodes:
        if not any(
            (form.weight != 0)[..., np.isnan(size[: form.weight.shape[-1]])].any() for form in node.arguments
        ):
            size[node.columns] = typical_value(
                node, [gross(form, np.nan_to_num(size)) for form in node.arguments]
            )
        elif family(node.atom) in ("log", "log1p", "log_det", "definiteness"):
            size[node.columns] = 1.0


def _against(rows: Form, size: Floats) -> Floats:
    """For each column, the least size at which it weighs as much as the sized columns in one of its rows."""
    is_anchored = np.abs(rows.weight) @ np.nan_to_num(size) > 0
    return _matching(rows.weight[is_anchored], gross(rows, np.nan_to_num(size))[is_anchored])


def _alone(rows: Form) -> Floats:
    """Likewise against the constants, as the geometric mean over the rows that have one."""
    constant = np.abs(rows.constant)
    counts = (rows.weight != 0) & ((constant > 0) & (constant < np.inf))[:, None]
    with np.errstate(all="ignore"):
        logs = np.where(counts, np.log(constant[:, None] / np.abs(rows.weight)), 0.0)
        return np.exp(logs.sum(axis=0) / counts.sum(axis=0))


def _under_atoms(table: Table, size: Floats) -> Floats:
    """For the columns in an atom's first argument, the size that gives the atom the size that it has."""
    found = np.full(table.columns, np.inf)
    for node in table.nodes:
        powers = degrees(node.atom)
        value = size[node.columns]
        if powers is None or np.isnan(value).any():
            continue
        value = value.max()
        for form, power in zip(node.arguments[1:], powers[1:], strict=True):
            value /= (gross(form, np.nan_to_num(size, nan=1.0)).max() or 1.0) ** power
        first = node.arguments[0].flat().widened(table.columns)
        found = np.minimum(
            found, _matching(first.weight, np.full(len(first.weight), value ** (1 / powers[0])))
        )
    return found


def _matching(weight: Floats, wanted: Floats) -> Floats:
    with np.errstate(divide="ignore", over="ignore"):
        return (wanted[:, None] / np.abs(weight)).min(axis=0, initial=np.inf)
