"""Reading from the expressions themselves which methods can take a problem's terms.

The problem is convex if moving power toward the heads, at fixed cluster powers, never hurts. That move lowers
the other users to their floors and raises the head by at least as much as they lose. So a utility, or the
concave side of a constraint, is harmless if it is *head-first*: affine in the rates, with each head's weight
non-negative and no smaller than any other in its cluster. How it depends on the cluster powers does not
matter, but it must not depend on single users' powers.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats, Ints
from noma_opt.errors import InputError
from noma_opt.model.base import AnyProblem, flat_arrays
from noma_opt.model.checks import HIGHEST_RATE, MOST_POWER
from noma_opt.model.terms.constraints import PerProblem
from noma_opt.model.terms.expressions import Terms
from noma_opt.model.terms.lifting import Form, stacked
from noma_opt.model.terms.mistakes import refuse_padding_without_a_value, warn_of_limits_along_the_batch
from noma_opt.model.terms.native_utility import native_utility
from noma_opt.model.terms.pieces import is_piecewise, linear_pieces
from noma_opt.model.terms.structure import NOT_IN_CLUSTERS, MixedLimits, NativeTerms, Sources, Structure
from noma_opt.model.terms.table import OBJECTIVE, Table


class _Linear(NamedTuple):
    """The rows with each max and min written out. `constant` is (R, M), and `source` the table's row."""

    weight: Floats
    constant: Floats
    source: Ints


class _RowKinds(NamedTuple):
    """Masks over the linear rows. Each row is of exactly one kind.

    Attributes:
        idle: It always holds.
        mixed: It is one of a network's `MixedLimits`.
        general: None of the others.
    """

    idle: NDArray[np.bool_]
    floor: NDArray[np.bool_]
    power_limit: NDArray[np.bool_]
    rate_limit: NDArray[np.bool_]
    mixed: NDArray[np.bool_]
    general: NDArray[np.bool_]


_NO_ROWS = _RowKinds._make(np.zeros(0, bool) for _ in _RowKinds._fields)


def analyse(problem: AnyProblem, present: NDArray[np.bool_]) -> Structure:
    """Classify the terms of `problem`, whose users are those of the mask `present`."""
    table = Table(Terms.standalone(problem, present))
    warn_of_limits_along_the_batch(problem, table)
    if not present.all():
        refuse_padding_without_a_value(table)
    linear = _linear_rows(problem, table)
    weight, constant, source = linear
    term = table.rows.term[source]
    kinds = _kinds_of_rows(table, linear)
    rate = weight[:, table.layout.rate]
    power = table.on_beams(weight).power
    utility_kind, utility = native_utility(table)

    most_power = flat_arrays(problem).cap.clip(max=MOST_POWER)
    if not table.dimensions.in_clusters:
        most_power = most_power[:, table.dimensions.transmitter]
    most_rate = np.full((1, present.size), HIGHEST_RATE * sum(table.dimensions.band))
    on_power = _limits(power[kinds.power_limit], constant[:, kinds.power_limit], most_power)
    on_rates = _limits(rate[kinds.rate_limit], constant[:, kinds.rate_limit], most_rate)
    floor_scale = rate[kinds.floor].sum(axis=1)
    sources = Sources(
        limit_row=np.concatenate(
            [source[kind] for kind in (kinds.power_limit, kinds.rate_limit, kinds.mixed)]
        ),
        limit_scale=np.concatenate([on_power.scale, on_rates.scale, np.ones(np.count_nonzero(kinds.mixed))]),
        floor_row=source[kinds.floor],
        floor_scale=floor_scale,
        floor_user=rate[kinds.floor].argmax(axis=1),
        floor_level=np.clip(-constant[:, kinds.floor] / floor_scale, 0, HIGHEST_RATE),
    )

    def first_of(terms: set[int]) -> str:
        return table.name(min(terms)) if terms else ""

    beyond_linear = _beyond_linear(table, utility_kind, term[kinds.general])
    non_convex = NOT_IN_CLUSTERS
    if table.dimensions.in_clusters:
        moves = ~(kinds.idle | kinds.floor)
        non_convex = first_of(
            _not_head_first(table, weight[moves], table.rows.is_equality[source][moves], term[moves])
        )
    return Structure(
        NativeTerms(
            *utility,
            per_power=problem.objective.per_power,
            limit_matrix=on_power.matrix,
            limit=on_power.limit,
            rate_matrix=on_rates.matrix.reshape(-1, *present.shape),
            rate_limit=on_rates.limit,
        ),
        limit_names=tuple(map(table.name, table.rows.term[sources.limit_row].tolist())),
        floors=_floors(sources.floor_user, sources.floor_level, present),
        utility=utility_kind,
        beyond_native=first_of(beyond_linear | set(term[kinds.mixed].tolist())),
        mixed=_mixed_limits(table, weight[kinds.mixed], constant[:, kinds.mixed]),
        beyond_linear=first_of(beyond_linear),
        non_convex=non_convex,
        terms=table.terms,
        table=table,
        sources=sources,
    )


def _kinds_of_rows(table: Table, linear: _Linear) -> _RowKinds:
    if not len(linear.source):
        return _NO_ROWS
    rate = linear.weight[:, table.layout.rate]
    power, rest = table.on_beams(linear.weight)
    is_inequality = ~table.rows.is_equality[linear.source]
    is_simple = is_inequality & ~rest.any(axis=1)
    rates_named = np.count_nonzero(rate, axis=1)
    names_power = power.any(axis=1)
    never_falls = (rate >= 0).all(axis=1) & (power >= 0).all(axis=1)
    never_rises = (rate <= 0).all(axis=1) & (power <= 0).all(axis=1)

    has_no_limit = (linear.constant == np.inf).all(axis=0)
    idle = has_no_limit | (is_simple & never_falls & (linear.constant >= 0).all(axis=0))
    is_open = is_simple & ~idle
    floor = is_open & never_falls & (rates_named == 1) & ~names_power
    power_limit = is_open & never_rises & (rates_named == 0)
    rate_limit = is_open & never_rises & (rates_named > 0) & ~names_power
    other = ~(idle | floor | power_limit | rate_limit)
    is_linear = is_inequality & ~linear.weight[:, table.layout.size :].any(axis=1)
    mixed = other & is_linear & (power <= 0).all(axis=1) & (not table.dimensions.in_clusters)
    return _RowKinds(idle, floor, power_limit, rate_limit, mixed, other & ~mixed)


def _beyond_linear(table: Table, utility_kind: str, general: Ints) -> set[int]:
    """The terms that no compiled solver takes, given those that have a `general` row."""
    # An atom has a domain, and a variable needs a value, even where their weight is 0.
    curved = [node.term for node in table.nodes if not is_piecewise(node)]
    beyond = {*general.tolist(), *curved, *(own.term for own in table.variables)}
    if utility_kind == "general":
        beyond.add(OBJECTIVE)
    elif utility_kind == "fair" and OBJECTIVE not in general:
        beyond.discard(OBJECTIVE)
    return beyond


def _mixed_limits(table: Table, weight: Floats, limit: Floats) -> MixedLimits | None:
    if not len(weight):
        return None
    power = -table.on_beams(weight).power
    stream_rate = np.zeros(power.shape) if table.dimensions.user else -weight[:, table.layout.stream_rate]
    return MixedLimits(-weight[:, table.layout.rate], stream_rate, power, limit)


def constants_by_problem(problem: AnyProblem, table: Table) -> Floats:
    """(R, rows): the constants of the table's rows, for all problems or for each of the flat batch."""
    rows = table.rows
    constant = rows.constant[None]
    for term, limit in enumerate(problem.constraints):
        if isinstance(limit, PerProblem):
            shift = limit.shift()
            constant = np.array(np.broadcast_to(constant, (len(shift), len(rows.term))))
            constant[:, rows.term == term] += shift
    return constant


def _linear_rows(problem: AnyProblem, table: Table) -> _Linear:
    rows = table.rows
    weight = rows.weight
    constant = constants_by_problem(problem, table)
    source = np.arange(len(rows.term))
    if not (len(source) and table.nodes):
        return _Linear(weight, constant, source)
    has_atom = weight[:, table.layout.size :].any(axis=1)
    pieces = {
        row: found
        for row in np.flatnonzero(has_atom & np.isfinite(rows.constant)).tolist()
        if (found := linear_pieces(table, weight[row], rows.constant[row])) is not None
    }
    if not pieces:
        return _Linear(weight, constant, source)
    added: Form = stacked(list(pieces.values()), table.columns)
    kept = np.delete(source, list(pieces))
    origin = np.repeat(list(pieces), [len(found.constant) for found in pieces.values()])
    return _Linear(
        np.concatenate([weight[kept], added.weight]),
        np.concatenate([constant[:, kept], np.tile(added.constant, (len(constant), 1))], axis=1),
        np.concatenate([kept, origin]),
    )


class _ScaledLimits(NamedTuple):
    """Rows whose largest entry is 1, their finite limits, and what both were divided by."""

    matrix: Floats
    limit: Floats
    scale: Floats


def _limits(weight: Floats, limit: Floats, most: Floats) -> _ScaledLimits:
    """`most` is what the limited quantities can reach. It puts an infinite limit out of their reach."""
    if not len(weight):
        return _ScaledLimits(np.empty(weight.shape), np.empty(limit[:1].shape), np.empty(0))
    scale = np.where(weight.any(axis=1), -weight.min(axis=1, initial=0.0), 1.0)
    matrix = np.abs(weight) / scale[:, None]
    limit = limit / scale
    if not np.isfinite(limit).all():
        out_of_reach = 1 + 2 * matrix @ most.max(axis=0, initial=0.0)
        limit = np.where(np.isfinite(limit), limit, np.sign(limit) * out_of_reach)
    return _ScaledLimits(np.ascontiguousarray(matrix), np.ascontiguousarray(limit), scale)


def _floors(user: Ints, level: Floats, present: NDArray[np.bool_]) -> Floats | None:
    if not level.any():
        return None
    floors = np.zeros((len(level), present.size))
    np.maximum.at(floors.T, user, level.T)
    if floors[:, ~present.ravel()].any():
        raise InputError(
            "A constraint sets a rate floor for padding; write v.rate[v.present] >= ... instead."
        )
    return floors.reshape(-1, *present.shape)


def _not_head_first(table: Table, weight: Floats, is_equality: NDArray[np.bool_], term: Ints) -> set[int]:
    """The terms that moving power toward the heads can hurt, given the linear rows that it can move."""
    layout = table.layout
    present = table.present
    # The columns that change in other ways than through a rate's weight.
    spoilt = np.zeros(table.columns, bool)
    spoilt[layout.power] = True
    found = set()
    for node in table.nodes:
        used = stacked(node.arguments, table.columns).weight.any(axis=0)
        spoilt[node.columns] = used[layout.rate].any() or (used & spoilt).any()
        if spoilt[node.columns.start] and not is_piecewise(node):
            found.add(node.term)
    goals = [table.utility.weight] + ([] if table.consumption is None else [table.consumption.weight])
    weight = np.concatenate([weight, *goals])
    term = np.concatenate([term, np.full(len(weight) - len(term), OBJECTIVE)])
    is_two_sided = np.zeros(len(weight), bool)
    is_two_sided[: len(is_equality)] = is_equality
    is_two_sided[len(is_equality) + len(table.utility.weight) :] = True  # The consumption.
    rate = weight[:, layout.rate].reshape(-1, *present.shape) * present
    hurts = (rate[..., 0] < rate.max(axis=-1).clip(min=0)).any(axis=1) | weight[:, spoilt].any(axis=1)
    found.update(term[hurts | (is_two_sided & rate.any(axis=(1, 2)))].tolist())
    if table.terms.over_clusters == "sum":
        found.add(OBJECTIVE)
    return found
