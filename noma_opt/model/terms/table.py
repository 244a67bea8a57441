"""A problem's terms as rows of numbers over the columns of `lifting`."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise, starmap
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality
from numpy.typing import NDArray

from noma_opt.compiled import Floats, Ints
from noma_opt.errors import InputError
from noma_opt.model.terms.cones import sides
from noma_opt.model.terms.expressions import Terms
from noma_opt.model.terms.lifting import Form, Lifter, own_domain, stacked
from noma_opt.model.terms.variables import Dimensions

OBJECTIVE = -1
"""The number of the objective among the terms. The constraints count from 0."""


class ColumnLayout(NamedTuple):
    """The columns of the parts of `v`, each in row order.

    `cluster_power` is the transmitters' in a network. Where streams and users pair off, `stream_rate` is
    empty, and the streams' rates are read as their users'.
    """

    rate: slice
    cluster_power: slice
    power: slice
    stream_rate: slice

    @classmethod
    def of(cls, dimensions: Dimensions) -> ColumnLayout:
        streams = len(dimensions.transmitter)
        sizes = (
            math.prod(dimensions.rate),
            dimensions.transmitters,
            streams,
            0 if dimensions.user else streams,
        )
        return cls._make(starmap(slice, pairwise(accumulate(sizes, initial=0))))

    @property
    def size(self) -> int:
        return int(self.stream_rate.stop)


class OnBeams(NamedTuple):
    """Weights, less those on the users' rates: those on the beams' powers, and the rest."""

    power: Floats
    rest: Floats


class Rows(NamedTuple):
    """`weight` @ columns + `constant` ≥ 0, or = 0. `term` is the number of the term behind each row."""

    weight: Floats
    constant: Floats
    is_equality: NDArray[np.bool_]
    term: Ints


class _Slack(NamedTuple):
    """One constraint of a `term`, as `form` ≥ 0, or = 0."""

    form: Form
    is_equality: bool
    term: int


@lru_cache(maxsize=8)
def _own_forms(dimensions: Dimensions) -> list[Form]:
    """Those of the parts of `v`, in the order of `ColumnLayout`."""
    layout = ColumnLayout.of(dimensions)

    def form(columns: Any, shape: tuple[int, ...]) -> Form:
        chosen = np.arange(layout.size)[columns]
        weight = chosen[:, None] == np.arange(chosen.max() + 1)
        return Form(weight.astype(float).reshape(*shape, -1), np.zeros(shape))

    return [
        form(layout.rate, dimensions.rate),
        form(layout.cluster_power, (dimensions.transmitters,)),
        form(layout.power, dimensions.power),
        form(list(dimensions.user) or layout.stream_rate, dimensions.power),
    ]


class Table:
    """The numbers of `terms`, with every parameter at its present value.

    Attributes:
        utility: A vector, of one entry unless the objective is made of the clusters' own efficiencies.
        consumption: Likewise; None for the default.
        rows: First the constraints as they were written, and then those that their variables imply.
        shapes: For each term, the shape of each of its constraints.
    """

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        v = terms.v
        self.present = v.present
        self.dimensions = v.dimensions
        self.layout = ColumnLayout.of(self.dimensions)
        known = zip(
            (v.rate, v.cluster_power, v.power, v.stream_rate), _own_forms(self.dimensions), strict=True
        )
        self._lifter = lifter = Lifter(list(known), self.layout.size)
        self.nodes = lifter.nodes
        self.variables = lifter.variables
        self.shapes: list[list[tuple[int, ...]]] = [[] for _ in terms.names]
        with np.errstate(all="ignore"):
            lifter.term = OBJECTIVE
            utility = lifter.form(terms.utility)
            consumption = None if terms.consumption is None else lifter.form(terms.consumption)
            number = {name: term for term, name in enumerate(terms.names)}
            slacks = [self._slack(number[name], item) for name, item in terms.constraints]
            for form, _, term in slacks:
                self.shapes[term].append(form.constant.shape)
            slacks += [self._slack(*pair) for pair in lifter.implied]  # The list may grow meanwhile.
        self.columns = lifter.columns
        for node in self.nodes:
            node.arguments[:] = map(self._by_cluster, node.arguments)
        self.utility = self._real(utility)
        self.consumption = None if consumption is None else self._real(consumption)
        self.rows = self._rows(slacks)
        self._refuse_undefined()

    def name(self, term: int) -> str:
        return self.terms.utility_name if term == OBJECTIVE else self.terms.names[term]

    @cached_property
    def domain(self) -> Rows:
        """Where the atoms have a value, less what always holds. Conditions on matrices are among `rows`."""
        wanted = [(node.term, item) for node in self.nodes for item in own_domain(node.atom)]
        with np.errstate(all="ignore"):
            rows = self._rows([self._slack(*pair) for pair in wanted if isinstance(pair[1], Inequality)])
        can_fail = (rows.weight < 0).any(axis=1) | rows.weight[:, self.layout.size :].any(axis=1)
        return Rows._make(part[can_fail | (rows.constant < 0)] for part in rows)

    @cached_property
    def uses_power(self) -> bool:
        """Whether any term tells the powers of a cluster's users apart."""
        forms = [
            self.rows,
            self.utility,
            self.consumption,
            *(form for node in self.nodes for form in node.arguments),
        ]
        return any(form is not None and form.weight[..., self.layout.power].any() for form in forms)

    def on_beams(self, weight: Floats) -> OnBeams:
        """Split `weight` (..., columns). The beams are a `Problem`'s clusters, and a network's streams."""
        layout = self.layout
        of_transmitters = weight[..., layout.cluster_power]
        if self.dimensions.in_clusters:
            return OnBeams(of_transmitters, weight[..., layout.power.start :])
        of_streams = of_transmitters[..., self.dimensions.transmitter] + weight[..., layout.power]
        return OnBeams(of_streams, weight[..., layout.stream_rate.start :])

    def _slack(self, term: int, constraint: cp.Constraint) -> _Slack:
        self._lifter.term = term
        try:
            low, high, is_equality = sides(constraint)
        except InputError as error:
            raise InputError(f"{self.name(term)} cannot be used: {error}") from None
        lower, upper = self._lifter.form(low), self._lifter.form(high)
        both_sides = upper.widened(self._lifter.columns), lower.widened(self._lifter.columns)
        weight, constant = (_difference(*parts, is_equality) for parts in zip(*both_sides, strict=True))
        if np.iscomplexobj(weight) or np.iscomplexobj(constant):
            both = is_equality and (weight.imag.any() or constant.imag.any())
            weight, constant = (np.stack([x.real, x.imag]) if both else x.real for x in (weight, constant))
        return _Slack(Form(weight, np.asarray(constant)), is_equality, term)

    def _real(self, form: Form) -> Form:
        weight, constant = form.flat().widened(self.columns)
        return self._by_cluster(Form(weight.real, constant.real))

    def _rows(self, slacks: list[_Slack]) -> Rows:
        weight, constant = self._by_cluster(stacked([slack.form for slack in slacks], self.columns))
        sizes = [slack.form.constant.size for slack in slacks]
        is_equality = np.array([slack.is_equality for slack in slacks], bool).repeat(sizes)
        term = np.array([slack.term for slack in slacks], int).repeat(sizes)
        return Rows(weight, constant, is_equality, term)

    def _by_cluster(self, form: Form) -> Form:
        """`form`, with each plain sum of a transmitter's powers moved to the transmitter's own column."""
        if not form.weight[..., self.layout.power].any():
            return form
        weight = form.weight.copy()
        is_sent = self.present.ravel() if self.dimensions.in_clusters else True
        transmitter = np.array(self.dimensions.transmitter)
        each = weight[..., self.layout.power] * is_sent
        of_first = each[..., np.unique(transmitter, return_index=True)[1]]
        differs = (each != of_first[..., transmitter]) & is_sent
        shared = of_first * (differs @ self.dimensions.sends.T == 0)
        weight[..., self.layout.cluster_power] += shared
        weight[..., self.layout.power] = each - shared[..., transmitter] * is_sent
        return Form(weight, form.constant)

    def _refuse_undefined(self) -> None:
        """Only a limit may be infinite."""
        rows = self.rows
        sound = np.isfinite(rows.weight).all(axis=1) & ~np.isnan(rows.constant)
        faulty = rows.term[~sound | (rows.is_equality & np.isinf(rows.constant))].tolist()
        forms: list[tuple[int, Any]] = [(OBJECTIVE, self.utility), (OBJECTIVE, self.consumption or ())]
        for node in self.nodes:
            takes_inf = isinstance(node.atom, cp.max | cp.min | cp.maximum | cp.minimum)
            forms += [
                (node.term, (weight, np.where(np.isinf(constant), 0, constant) if takes_inf else constant))
                for weight, constant in node.arguments
            ]
        faulty += [term for term, form in forms if not all(np.isfinite(part).all() for part in form)]
        if faulty:
            raise InputError(f"{self.name(faulty[0])} holds a NaN, or an infinity that is not a limit.")


def _difference(upper: Any, lower: Any, is_equality: bool) -> Any:
    """`upper` − `lower`. What rounding leaves of two equal sides must not become an equation of its own."""
    difference = upper - lower
    if not is_equality:
        return difference
    noise = 1e-14 * np.abs(upper)
    real, imaginary = (
        np.where(np.abs(part) < noise, 0.0, part) for part in (difference.real, difference.imag)
    )
    return real + 1j * imaginary if imaginary.any() else real
