"""Recognising a geometric or harmonic mean of the rates, however it was written.

With shares w that add up to 1, the *power mean* of exponent p is M = (Σ w rate^p)^(1/p). It is the harmonic
mean at p = −1, and the geometric mean Π rate^w at p = 0. An expression is read from the inside out: a single
rate is such a mean, and each atom either turns means into another or ends the search.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from inspect import signature
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression

from noma_opt.compiled import Floats
from noma_opt.model.terms.atoms import family
from noma_opt.model.terms.lifting import Form, Lifter, Node, value_of
from noma_opt.model.terms.variables import Variables

_ROUNDING = 1e-12  # Exponents that differ by less are the same, as are 3 · (1/3) and 1.


class Mean(NamedTuple):
    """`offset` + `scale` · M^`degree`; or `offset` + `scale` · ln M, if the `degree` is 0.

    Attributes:
        share: w, for each user in row order.
        exponent: p.
    """

    share: Floats
    exponent: float
    degree: float = 1.0
    scale: float = 1.0
    offset: float = 0.0

    def has_exponent(self, exponent: float) -> bool:
        """A single rate is its own mean of any exponent."""
        return abs(self.exponent - exponent) <= _ROUNDING or np.count_nonzero(self.share) == 1


class _NoMeanError(Exception):
    """Ends the search."""


def _require(condition: object) -> None:
    if not condition:
        raise _NoMeanError


def fair_mean(expression: Any, v: Variables) -> Mean | None:
    """The scalar `expression`, if it rises with a mean of the rates whose exponent is not positive."""
    users = v.present.size
    of_user = np.eye(users)
    known = [(v.rate, Form(of_user.reshape(*v.present.shape, users), np.zeros(v.present.shape)))]
    if v.stream_rate is not v.rate and v.dimensions.user:
        known.append((v.stream_rate, Form(of_user[list(v.dimensions.user)], np.zeros(users))))
    lifter = Lifter(known, users)
    columns = [Mean(share, 1.0) for share in of_user]
    try:
        with np.errstate(all="ignore"):
            form = lifter.form(expression)
            _require(not lifter.variables and not lifter.implied)
            for node in lifter.nodes:
                columns += _entries_of_atom(node, columns)
            [mean] = _entries(form, columns)
    except (_NoMeanError, OverflowError):
        return None
    if not isinstance(mean, Mean) or not np.isfinite([*mean.share, *mean[1:]]).all():
        return None
    if mean.has_exponent(0.0):
        mean = mean._replace(exponent=0.0)
    rises = mean.scale * (mean.degree or 1.0) > 0
    is_fair = mean.exponent <= 0 and not mean.share[~v.present.ravel()].any()
    return mean if rises and is_fair else None


def has_mean_atom(part: Any) -> bool:
    """Whether `part` holds one of cvxpy's own means. A quick test, to come before `fair_mean`."""
    is_mean = family(part) == "geomean" or (family(part) == "pnorm" and part.p < 0)
    return is_mean or any(map(has_mean_atom, getattr(part, "args", ())))


def with_means_as_atoms(part: Any, v: Variables) -> Any:
    """An expression or a constraint, with cvxpy's atom for each mean that is spelled out in it.

    A mean is concave, but cvxpy cannot see that in `n / cp.sum(1 / v.rate)` or `cp.prod(v.rate) ** (1 / n)`.
    """
    if not isinstance(part, cp.Expression | cp.Constraint) or part.is_dcp():
        return part
    mean = fair_mean(part, v) if isinstance(part, cp.Expression) and part.size == 1 else None
    if mean is not None and abs(mean.degree - 1) <= _ROUNDING:
        atom = mean.scale * _atom(mean, v) + mean.offset
        return cp.reshape(atom, part.shape, order="C") if part.shape else atom
    arguments = [with_means_as_atoms(argument, v) for argument in part.args]
    is_same = all(new is old for new, old in zip(arguments, part.args, strict=True))
    return part if is_same else part.copy(arguments)


def _atom(mean: Mean, v: Variables) -> cp.Expression:
    counts = mean.share > 0
    rate = v.rate[counts.reshape(v.present.shape)]
    share = mean.share[counts]
    # Newer versions of cvxpy can do without rounding the exponents to fractions.
    exact = {"approx": False} if "approx" in signature(cp.geo_mean).parameters else {}
    if mean.exponent == 0:
        return cp.geo_mean(rate, share.tolist(), **exact)
    return cp.pnorm(cp.multiply(share ** (1 / mean.exponent), rate), mean.exponent)


_Entry = Mean | float


def _entries(form: Form, columns: Sequence[Mean]) -> list[_Entry]:
    """The entries of an affine `form`, in row order."""
    _require(not np.iscomplexobj(form.weight) and not np.iscomplexobj(form.constant))
    return [
        _sum([_times(float(row[j]), columns[j]) for j in np.flatnonzero(row).tolist()], float(constant))
        for row, constant in zip(*form.flat(), strict=True)
    ]


def _entries_of_atom(node: Node, columns: Sequence[Mean]) -> list[Mean]:
    atom = node.atom
    kind = family(node.atom)
    if isinstance(atom, cp.multiply | DivExpression):
        left, right = (_entries(form.spread(atom.shape), columns) for form in node.arguments)
        exponents = (1.0, -1.0 if isinstance(atom, DivExpression) else 1.0)
        return [_product(pair, exponents) for pair in zip(left, right, strict=True)]
    _require(kind in ("power", "log", "exp", "geomean", "prod", "pnorm"))
    inner = _entries(node.arguments[0], columns)
    if kind == "power":
        return [_product([entry], [float(atom.p.value)]) for entry in inner]
    if kind in ("log", "exp"):
        return [(_logarithm if kind == "log" else _exponential)(entry) for entry in inner]
    if kind == "pnorm":
        p = float(atom.p)
        powers = [_product([entry], [p]) for entry in inner]
        # The atom to the power p counts its entries where all are 1, and one more if it holds the raised one.
        is_summed = np.rint(_raising_each(atom, 2 ** (1 / p)) ** p) > len(inner) // atom.size
        return [_product([_sum([powers[i] for i in np.flatnonzero(row)], 0.0)], [1 / p]) for row in is_summed]
    return [_product(inner, exponents) for exponents in np.log(_raising_each(atom, math.e)).tolist()]


def _raising_each(atom: Any, to: float) -> Floats:
    """(entries of `atom`, of its argument): its values where one of the latter is `to`, and the rest 1.

    That shows the weights and the axes, which each version of cvxpy keeps in another way.
    """
    argument = atom.args[0]
    points = np.where(np.eye(argument.size, dtype=bool), to, 1.0)
    return np.transpose([value_of(atom, [point.reshape(argument.shape)]).ravel() for point in points])


def _times(factor: float, mean: Mean) -> Mean:
    return mean._replace(scale=factor * mean.scale, offset=factor * mean.offset)


def _sum(parts: Sequence[Mean], constant: float) -> _Entry:
    """Σ w rate^p is M^p, and Σ w ln rate is the logarithm of the geometric mean."""
    offset = constant + sum(part.offset for part in parts)
    if len(parts) <= 1:
        return parts[0]._replace(offset=offset) if parts else offset
    degree = parts[0].degree
    _require(all(abs(part.degree - degree) <= _ROUNDING and part.has_exponent(degree) for part in parts))
    share, scale = _shares(np.sum([part.scale * part.share for part in parts], axis=0))
    return Mean(share, degree, degree, scale, offset)


def _product(factors: Sequence[_Entry], exponents: Sequence[float]) -> Mean:
    """Π factor^exponent."""
    scale = 1.0
    powers = []
    for factor, exponent in zip(factors, exponents, strict=True):
        if exponent == 0:
            continue
        if isinstance(factor, Mean):
            _require(factor.scale > 0 and factor.degree != 0 and factor.offset == 0)
            powers.append(factor._replace(degree=factor.degree * exponent))
        else:
            _require(factor > 0 or exponent == 1)
        scale *= (factor.scale if isinstance(factor, Mean) else factor) ** exponent
    _require(powers)
    if len(powers) == 1:
        return powers[0]._replace(scale=scale)
    _require(all(power.has_exponent(0.0) for power in powers))
    share, degree = _shares(np.sum([power.degree * power.share for power in powers], axis=0))
    return Mean(share, 0.0, degree, scale)


def _logarithm(entry: _Entry) -> Mean:
    mean = _product([entry], [1.0])
    return mean._replace(degree=0.0, scale=mean.degree, offset=math.log(mean.scale))


def _exponential(entry: _Entry) -> Mean:
    if not isinstance(entry, Mean) or entry.degree != 0:
        raise _NoMeanError
    return entry._replace(degree=entry.scale, scale=math.exp(entry.offset), offset=0.0)


def _shares(weight: Floats) -> tuple[Floats, float]:
    """`weight` over its total, and that total. All entries must have one sign."""
    total = float(weight.sum())
    _require(total != 0 and (weight / total >= 0).all())
    return weight / total, total
