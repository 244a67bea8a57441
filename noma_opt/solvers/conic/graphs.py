"""Atoms as cones, each in the unit of what it is given.

The cones of a template are accurate only for arguments near 1, so each atom is first rewritten as one of
such arguments. See docs/conic-solvers.md#units.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np

from noma_opt.model.terms.atoms import degrees, family
from noma_opt.model.terms.lifting import is_entrywise, value_of
from noma_opt.solvers.conic.program import EXP, SOC, Affine, Program
from noma_opt.solvers.conic.templates import Argument, plain_graph, without_power_cones

_HIGHEST_EXPONENT = 600.0  # Short of an overflow.
_LEAST_LOG_UNIT = 1e-3  # Of 1 + x, where x is near −1.
_FAR_KNEE = 1e3  # Times the argument's size: a Huber function's knee that is never reached.
_SIMPLE_DENOMINATOR = 16  # Up to it, cvxpy's second-order cones for an exponent are exact.


def graph(program: Program, atom: Any, arguments: list[Argument]) -> Affine:
    """Entries that `program` keeps above those of a convex `atom`, or below those of a concave one."""
    return _SCALED.get(family(atom), _homogeneous)(program, atom, arguments)


def _homogeneous(program: Program, atom: Any, arguments: list[Argument]) -> Affine:
    if (powers := degrees(atom)) is None:
        return plain_graph(program, atom, arguments)
    factor = np.ones(1)
    scaled = []
    for argument, power in zip(arguments, powers, strict=True):
        unit = argument.size.reshape(argument.shape)
        axis = getattr(atom, "axis", None)
        if not is_entrywise(atom):
            by_slice = argument is arguments[0] and axis is not None and family(atom) != "cummax"
            unit = unit.max(axis if by_slice else None, keepdims=True)
        factor = factor * unit.ravel() ** power
        scaled.append(argument.over(unit))
    return plain_graph(program, atom, scaled) * factor


def _same_unit(program: Program, atom: Any, arguments: list[Argument]) -> Affine:
    unit = np.max([argument.size for argument in arguments], axis=0)
    return plain_graph(program, atom, [argument.over(unit) for argument in arguments]) * unit


def _log(program: Program, atom: Any, arguments: list[Argument]) -> Affine:
    (x,) = arguments
    if family(atom) == "log1p":
        x = x.plus(1.0)._replace(size=np.fmax(np.where(x.near < 0, 1 + x.near, 1 + x.size), _LEAST_LOG_UNIT))
    return plain_graph(program, _LOG, [x.over(x.size)]) + np.log(x.size)


def _exp(program: Program, atom: Any, arguments: list[Argument]) -> Affine:
    (x,) = arguments
    shift = x.near.clip(-_HIGHEST_EXPONENT, _HIGHEST_EXPONENT)
    return plain_graph(program, atom, [x.plus(-shift)]) * np.exp(shift)


def _log_sum_exp(program: Program, atom: Any, arguments: list[Argument]) -> Affine:
    (x,) = arguments
    shift = x.near.reshape(x.shape).max(atom.axis, keepdims=True)
    return plain_graph(program, atom, [x.plus(-np.broadcast_to(shift, x.shape).ravel())]) + shift.ravel()


def _entropy(program: Program, atom: Any, arguments: list[Argument]) -> Affine:
    """All three are x ln(x / y), give or take a sign and linear terms."""
    x = arguments[0]
    ones = np.ones(arguments[0].shape)
    y = arguments[1] if arguments[1:] else Argument([Affine.fixed(ones)], x.shape, ones, ones)
    relative = plain_graph(program, _REL_ENTR, [x.over(x.size), y.over(y.size)]) * x.size
    relative += x.parts[0] * np.log(x.size / y.size)
    if family(atom) == "kl_div":
        return relative - x.parts[0] + y.parts[0]
    return -relative if family(atom) == "entr" else relative


def _huber(program: Program, atom: Any, arguments: list[Argument]) -> Affine:
    """The least n² + 2 M |x − n|."""
    (x,) = arguments
    knee = float(atom.M.value)
    unit = np.minimum(x.size, knee)
    inner = x._replace(parts=[program.variables(len(unit))])
    rest = x._replace(parts=[x.parts[0] - inner.parts[0] * unit]).over(x.size)
    beyond = plain_graph(program, _ABS, [rest]) * (2 * np.minimum(knee, _FAR_KNEE * x.size) * x.size)
    return plain_graph(program, _SQUARE, [inner]) * unit**2 + beyond


def _power(program: Program, atom: Any, arguments: list[Argument]) -> Affine:
    """cvxpy's own form is exact only for a simple fraction."""
    (x,) = arguments
    p = float(atom.p.value)
    if float(Fraction(p).limit_denominator(_SIMPLE_DENOMINATOR)) == p:
        return _homogeneous(program, atom, arguments)
    base = x.parts[0] / x.size
    value = program.variables(len(x.size))
    ones = Affine.fixed(np.ones(len(x.size)))
    if p < 0:
        _under_mean(program, ones, [value, base], [1, -p])
    elif p < 1:
        _under_mean(program, value, [base, ones], [p, 1 - p])
    else:
        _under_mean(program, base, [value, ones], [1, p - 1])
    return value * x.size**p


def _geo_mean(program: Program, atom: Any, arguments: list[Argument]) -> Affine:
    unit = arguments[0].size.reshape(arguments[0].shape)
    x = arguments[0].over(unit)
    size = value_of(atom, [unit]).ravel()
    if atom.size > 1 or without_power_cones(atom) is atom:
        return plain_graph(program, atom, [x]) * size
    shares = [np.log2(value_of(atom, [1 + one.reshape(x.shape)])).item() for one in np.eye(unit.size)]
    value = program.variables(1)
    _under_mean(program, value, [x.parts[0][i] for i in range(unit.size)], shares)
    return value * size


def _under_mean(program: Program, low: Affine, bases: list[Affine], weights: list[float]) -> None:
    """0 ≤ `low` ≤ the weighted geometric mean of the `bases`, as Σ weight · low · ln(base / low) ≥ 0."""
    total = Affine.fixed(0.0)
    for base, weight in zip(bases, weights, strict=True):
        if weight > 0:
            term = program.variables(len(low))
            program.confine(EXP, Affine.interleave([term, low, base]))
            total += term * weight
    program.require(total)


def _congruent(program: Program, atom: Any, arguments: list[Argument]) -> Affine:
    """Of a matrix whose diagonal is brought to 1."""
    diagonal = arguments[0].size.reshape(arguments[0].shape).diagonal()
    scaled = [arguments[0].over(np.sqrt(np.outer(diagonal, diagonal)))]
    if family(atom) == "log_det":
        return plain_graph(program, atom, scaled) + np.log(diagonal).sum()
    return plain_graph(program, cp.lambda_max(atom.args[0]), scaled)


def _quad_form(program: Program, atom: Any, arguments: list[Argument]) -> Affine:
    """The squares of a root of the matrix times x, with a minus if the matrix is negative."""
    x = arguments[0]
    sign = 1.0 if atom.is_atom_convex() else -1.0
    matrix = sign * arguments[1].fixed * np.outer(x.size, x.size)
    eigenvalues, vectors = np.linalg.eigh(matrix)
    unit = max(eigenvalues.max(), np.finfo(float).tiny)
    scaled = x.over(x.size.reshape(x.shape)).parts
    root = np.sqrt(eigenvalues.clip(min=0) / unit)[:, None] * vectors.conj().T
    real, imaginary = scaled if scaled[1:] else (scaled[0], scaled[0] * 0.0)
    rotated = Affine.stack(
        [root.real @ real - root.imag @ imaginary, root.imag @ real + root.real @ imaginary]
    )
    return squares(program, rotated[rotated.data.any(axis=1)]) * (sign * unit)


def squares(program: Program, vector: Affine) -> Affine:
    """A variable that `program` keeps above the sum of the squares of `vector`."""
    total = program.variables(1)
    program.confine(SOC, Affine.stack([total + 1.0, total - 1.0, vector * 2.0]), [len(vector) + 2])
    return total


_ANY = cp.Variable()
_LOG = cp.log(_ANY)
_ABS = cp.abs(_ANY)
_SQUARE = cp.square(_ANY)
_REL_ENTR = cp.rel_entr(_ANY, _ANY)
_SCALED: dict[str, Callable[[Program, Any, list[Argument]], Affine]] = {
    **dict.fromkeys(("maximum", "minimum"), _same_unit),
    **dict.fromkeys(("log", "log1p"), _log),
    **dict.fromkeys(("entr", "rel_entr", "kl_div"), _entropy),
    **dict.fromkeys(("log_det", "definiteness"), _congruent),
    "power": _power,
    "exp": _exp,
    "log_sum_exp": _log_sum_exp,
    "huber": _huber,
    "geomean": _geo_mean,
    "quadform": _quad_form,
}
