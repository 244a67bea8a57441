"""A cvxpy expression as Python, the way in which its author would write it. For messages."""

import re
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import Equality, Inequality

from noma_opt.model.terms.atoms import family
from noma_opt.model.terms.lifting import dense
from noma_opt.model.terms.variables import Variables

_LONGEST = 120  # Characters. From a longer text, the innermost parts are left out.
_DEEPEST = 12
_MOST_ENTRIES = 4
_SUM, _PRODUCT, _ATOM = range(3)  # How tightly a text binds.
_POWERS = {-1: "inv_pos", 0.5: "sqrt", 2: "square"}
_FUNCTIONS = {"geomean": "geo_mean", "normnuc": "normNuc"}


def written(part: Any, v: Variables, *, as_factor: bool = False) -> str:
    """`part` of a term on `v`; in brackets if it is a sum, and is to stand `as_factor`."""
    writer = _Writer(v)
    texts = (writer.text(part, depth, _PRODUCT if as_factor else _SUM) for depth in range(_DEEPEST, 0, -1))
    return next((text for text in texts if len(text) <= _LONGEST), "...")


def unspread(part: Any) -> Any:
    """`part`, without what cvxpy has added to broadcast it, or to stack a scalar."""
    while isinstance(part, Promote | cp.broadcast_to) or (isinstance(part, cp.reshape) and part.size == 1):
        part = part.args[0]
    return part


class _Writer:
    def __init__(self, v: Variables) -> None:
        self.present = v.present
        transmitters = "cluster_power" if v.dimensions.in_clusters else "transmitter_power"
        self.names = {
            id(getattr(v, name)): f"v.{name}" for name in ("stream_rate", "rate", "power", transmitters)
        }

    def text(self, part: Any, depth: int, binding: int = _SUM) -> str:
        """Down to `depth` levels, and in brackets unless it binds as tightly as `binding`."""
        text, own = self._unbracketed(unspread(part), depth)
        return text if own >= binding else f"({text})"

    def _unbracketed(self, part: Any, depth: int) -> tuple[str, int]:
        if id(part) in self.names:
            return self.names[id(part)], _ATOM
        if isinstance(part, cp.Variable | cp.Parameter):
            is_unnamed = re.fullmatch(r"(var|param)\d+", part.name())
            return (f"cp.{type(part).__name__}({part.shape or ''})" if is_unnamed else part.name()), _ATOM
        if isinstance(part, cp.Constant):
            return _numbers(dense(part.value)), _ATOM
        if not depth or not isinstance(part, cp.Expression | cp.Constraint):
            return "...", _ATOM

        def inner(number: int, binding: int) -> str:
            return self.text(part.args[number], depth - 1, binding)

        if isinstance(part, Equality | Inequality):
            return f"{inner(0, _SUM)} {'==' if isinstance(part, Equality) else '<='} {inner(1, _SUM)}", _SUM
        if isinstance(part, AddExpression):
            return self._sum(part, depth - 1), _SUM
        if isinstance(part, NegExpression):
            return f"-{inner(0, _PRODUCT)}", _PRODUCT
        if isinstance(part, DivExpression):
            return f"{inner(0, _PRODUCT)} / {inner(1, _ATOM)}", _PRODUCT
        if _is_harmonic_mean(part):
            return f"cp.harmonic_mean({self.text(part.args[1].args[0], depth - 1)})", _ATOM
        if isinstance(part, cp.multiply):
            if any(unspread(argument).size == 1 for argument in part.args):
                return f"{inner(0, _PRODUCT)} * {inner(1, _PRODUCT)}", _PRODUCT
        elif isinstance(part, MulExpression):
            return f"{inner(0, _PRODUCT)} @ {inner(1, _ATOM)}", _PRODUCT
        if isinstance(part, transpose):
            return f"{inner(0, _ATOM)}.T", _ATOM
        if isinstance(part, index | special_index):
            return f"{inner(0, _ATOM)}[{self._key(part)}]", _ATOM
        return self._call(part, [inner(number, _SUM) for number in range(len(part.args))]), _ATOM

    def _sum(self, part: Any, depth: int) -> str:
        summands = [unspread(argument) for argument in part.args]
        if (
            len(summands) > 1
            and isinstance(summands[0], cp.Constant)
            and not np.any(dense(summands[0].value))
        ):
            del summands[0]  # Python's own sum starts with 0.
        texts = [self.text(summand, depth) for summand in summands]
        return " + ".join(_few(texts)).replace("+ -", "- ")

    def _key(self, part: Any) -> str:
        key = part.key if isinstance(part, special_index) else part.get_data()[1]
        return ", ".join(map(self._subscript, key if isinstance(key, tuple) else (key,)))

    def _subscript(self, key: Any) -> str:
        if isinstance(key, slice):
            ends = (key.start, key.stop, key.step)[: 2 if key.step is None else 3]
            return ":".join("" if end is None else str(end) for end in ends)
        if key is None or key is Ellipsis:
            return "None" if key is None else "..."
        return "v.present" if key is self.present else _numbers(np.asarray(key))

    def _call(self, atom: Any, arguments: list[str]) -> str:
        kind = family(atom)
        name = _FUNCTIONS.get(kind) or re.sub(r"(?<=.)(?=[A-Z])", "_", type(atom).__name__).lower()
        if kind == "power":
            p = float(atom.p.value)
            name, arguments = (_POWERS[p], arguments) if p in _POWERS else (kind, [*arguments, f"{p:g}"])
        elif kind == "pnorm":
            name, arguments = (
                ("norm", arguments) if atom.p == 2 else (kind, [*arguments, f"{float(atom.p):g}"])
            )
        elif kind == "quad_over_lin" and arguments[1] == "1":
            name = "sum_squares"
            arguments = arguments[:1]
        elif kind == "reshape":
            arguments = [*arguments, str(atom.shape), f'order="{atom.order}"']
        elif kind in ("hstack", "vstack", "concatenate"):
            arguments = [f"[{', '.join(_few(arguments))}]"]
        if getattr(atom, "axis", None) is not None:
            arguments = [*arguments, f"axis={atom.axis}"]
        return f"cp.{name}({', '.join(_few(arguments))})"


def _is_harmonic_mean(part: Any) -> bool:
    """cvxpy writes it as n times the norm of exponent −1."""
    if not isinstance(part, cp.multiply) or family(part.args[1]) != "pnorm" or part.args[1].p != -1:
        return False
    return isinstance(part.args[0], cp.Constant) and part.args[0].value == part.args[1].args[0].size


def _few(texts: list[str]) -> list[str]:
    return texts if len(texts) <= _MOST_ENTRIES else [*texts[:2], "...", texts[-1]]


def _numbers(values: Any) -> str:
    if values.ndim == 0:
        return str(values) if values.dtype == bool else f"{values.item():.6g}"
    shown = [_numbers(entry) for entry in values[: _MOST_ENTRIES if values.size <= _MOST_ENTRIES else 1]]
    return f"[{', '.join(shown + ['...'] * (len(shown) < len(values)))}]"
