"""Finding the smallest part of a term that breaks cvxpy's rules of convexity."""

from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.constraints import Inequality, NonNeg

CONVEX = "convex"
CONCAVE = "concave"
AFFINE = "affine"
OPPOSITE = {CONVEX: CONCAVE, CONCAVE: CONVEX, AFFINE: AFFINE}


class Fault(NamedTuple):
    """A `part` that lacks the curvature that is `needed` in its place.

    Attributes:
        holders: What holds the part, from the whole term inwards.
    """

    part: Any
    needed: str
    holders: tuple[Any, ...]

    @property
    def whole(self) -> Any:
        return self.holders[0] if self.holders else self.part


def has_curvature(part: Any, curvature: str) -> bool:
    return bool(getattr(part, f"is_{curvature}")())


def fault_in_expression(part: Any, needed: str, holders: tuple[Any, ...] = ()) -> Fault:
    """Where `part`, which is not as `needed`, goes wrong."""
    is_atom_right = _has_atom_curvature(part, needed)
    for number, argument in enumerate(part.args):
        if not isinstance(argument, cp.Expression):  # As in cvxpy's transforms, which hold whole problems.
            break
        wanted = _needed_of_argument(part, number, needed)
        # Inside an atom that is wrong itself, only a part with no curvature at all is a smaller fault.
        if not argument.is_dcp() or (is_atom_right and not has_curvature(argument, wanted)):
            return fault_in_expression(argument, wanted, (*holders, part))
    return Fault(part, needed, holders)


def needed_at(fault: Fault, holder: Any) -> str:
    """The curvature that is needed of one of the fault's holders, or of its part."""
    needed = fault.needed
    chain = [*fault.holders, fault.part]
    while chain[-1] is not holder:
        inner = chain.pop()
        number = next(number for number, argument in enumerate(chain[-1].args) if argument is inner)
        needed = _needed_of_argument(chain[-1], number, needed)
    return needed


def fault_in_constraint(constraint: Any) -> Fault:
    """Where a constraint that is not convex goes wrong. Equations and cones need affine arguments."""
    needs = [AFFINE] * len(constraint.args)
    if isinstance(constraint, Inequality | NonNeg):
        needs = [CONVEX, CONCAVE][-len(needs) :]
    sides = [pair for pair in zip(constraint.args, needs, strict=True) if not has_curvature(*pair)]
    return fault_in_expression(*sides[0], (constraint,)) if sides else Fault(constraint, CONVEX, ())


def _has_atom_curvature(atom: Any, curvature: str) -> bool:
    """Whether the outermost function has it, whatever its arguments are."""
    return bool(getattr(atom, f"is_atom_{curvature}", bool)())


def _needed_of_argument(atom: Any, number: int, needed: str) -> str:
    if atom.is_incr(number):
        return needed
    return OPPOSITE[needed] if atom.is_decr(number) else AFFINE
