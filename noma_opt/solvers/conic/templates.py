"""The cones that stand for an atom of plain variables. cvxpy is asked once for each kind and shape."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import hermitian_wrap, nonneg_wrap

from noma_opt.compiled import Floats
from noma_opt.errors import InputError
from noma_opt.model.terms.atoms import family
from noma_opt.model.terms.lifting import dense, is_entrywise, with_arguments
from noma_opt.solvers.conic.program import EXP, PSD, SOC, Affine, Cones, Program
from noma_opt.solvers.conic.run import conic_data
from noma_opt.thread_warnings import warnings_hidden

_MOST_TEMPLATES = 256
_ROUNDING = 1e-12
# Their further variables are thresholds and excesses over them, which no single row bounds.
_SORTING = ("sum_largest", "dotsort", "lambda_max")


class Argument(NamedTuple):
    """The entries of an atom's argument in row order, and how large each is.

    Attributes:
        parts: The real part, and the imaginary one if there is one.
        near: Its value at the point around which the program is built.
        fixed: Its value, if it is a constant that the atom needs as one.
    """

    parts: list[Affine]
    shape: tuple[int, ...]
    size: Floats
    near: Floats
    fixed: Any = None

    def over(self, unit: Any) -> "Argument":
        """Divided by `unit`, which broadcasts to its shape."""
        flat = np.broadcast_to(unit, self.shape).ravel()
        fixed = None if self.fixed is None else self.fixed / unit
        return self._replace(parts=[part / flat for part in self.parts], fixed=fixed)

    def plus(self, shift: Any) -> "Argument":
        return self._replace(parts=[self.parts[0] + shift])


class _Template(NamedTuple):
    """Rows in cones, and the atom's entries, as [constant, the arguments' entries, further variables]."""

    rows: Floats
    cones: Cones
    value: Floats


_templates: dict[Any, _Template] = {}


def plain_graph(program: Program, atom: Any, arguments: list[Argument]) -> Affine:
    """The atom of arguments as they are. An entrywise atom repeats the template of one entry."""
    template = _template(atom, arguments)
    parts = [part for x in arguments if x.fixed is None for part in x.parts]
    copies = len(parts[0]) if is_entrywise(atom) else 1
    given = Affine.interleave(parts) if copies > 1 else Affine.stack(parts)
    further = program.variables(copies * (template.rows.shape[1] - 1) - len(given))
    if family(atom) in _SORTING:
        program.within.append((further, given * 4.0 * len(given)))
    blocks = [Affine.stack([part], program.size + 1).data for part in (np.ones(copies), given, further)]
    known = np.concatenate([block.reshape(copies, -1, program.size + 1) for block in blocks], axis=1)
    rows = template.rows @ known
    cones = template.cones
    second_order, matrices, exponential = cones.parts()

    def among(start: int, stop: int) -> Affine:
        return Affine(rows[:, start:stop].reshape(-1, program.size + 1))

    if cones.zero:
        equations = among(0, cones.zero)  # Those that ask for symmetry may hold nothing but rounding.
        program.require(equations[np.abs(equations.data).max(axis=1) > _ROUNDING], equal=True)
    if cones.nonneg:
        program.require(among(cones.zero, cones.zero + cones.nonneg))
    for kind, sides, spans in (
        (SOC, cones.soc, second_order),
        (PSD, cones.psd, matrices),
        (EXP, [], [exponential]),
    ):
        if spans:
            program.confine(kind, among(spans[0].start, spans[-1].stop), sides * copies)
    return Affine((template.value @ known).reshape(-1, program.size + 1))


def _template(atom: Any, arguments: list[Argument]) -> _Template:
    shapes = [() if is_entrywise(atom) else argument.shape for argument in arguments]
    given = [len(x.parts) if x.fixed is None else x.fixed.tobytes() for x in arguments]
    data = [np.asarray(getattr(item, "value", item), object).tolist() for item in atom.get_data() or ()]
    key = type(atom), *shapes, *given, repr(data), atom.id if family(atom) in _OPAQUE else 0
    if (template := _templates.get(key)) is None:
        if len(_templates) >= _MOST_TEMPLATES:
            _templates.clear()
        with warnings_hidden():  # They are about the form of an atom that the user did not choose.
            try:
                template = _templates[key] = _ask_cvxpy(atom, arguments, shapes)
            except (ValueError, NotImplementedError, cp.SolverError, cp.DCPError) as error:
                cause = " ".join(str(error).split())[:200]
                raise InputError(f"cvxpy gives no conic form for {atom!s:.80} in a term: {cause}") from None
    return template


_OPAQUE = ("perspective", "suppfuncatom")  # They hold expressions that their data do not show.


def _ask_cvxpy(atom: Any, arguments: list[Argument], shapes: list[tuple[int, ...]]) -> _Template:
    sizes = [
        int(np.prod(shape)) * len(x.parts) * (x.fixed is None)
        for x, shape in zip(arguments, shapes, strict=True)
    ]
    inputs = cp.Variable(sum(sizes))
    plain = []
    ties = []
    for x, shape, first, size in zip(arguments, shapes, np.cumsum([0, *sizes]), sizes, strict=False):
        if x.fixed is not None:
            plain.append(cp.Constant(dense(x.fixed)))
            continue
        parts = cp.reshape(inputs[first : first + size], (len(x.parts), size // len(x.parts)), "C")
        plain.append(cp.reshape(parts[0] + 1j * parts[1] if x.parts[1:] else parts[0], shape, "C"))
        if family(atom) in ("von_neumann_entr", "quantum_rel_entr"):
            plain[-1] = hermitian_wrap(plain[-1])
    if family(atom) == "perspective":  # It takes nothing but the variables that it was made with.
        copy = atom
        ties = [variable == value for variable, value in zip(atom.args, plain, strict=True)]
    else:
        copy = without_power_cones(with_arguments(atom, plain))
    if not copy.is_dcp():  # It is convex only for arguments of the sign that they are known to have.
        copy = atom.copy([nonneg_wrap(part) for part in plain])
    value = cp.Variable(copy.size)
    entries = cp.reshape(copy, (copy.size,), "C")
    bounded = entries <= value if atom.is_atom_convex() else entries >= value
    program, data, _, _ = conic_data(cp.Problem(cp.Minimize(0), [bounded, *ties]))
    starts = data["param_prob"].var_id_to_col
    own, results = (starts[variable.id] + np.arange(variable.size) for variable in (inputs, value))
    order = np.concatenate([own, np.setdiff1d(np.arange(len(program.gain)), [*own, *results])])
    rows = np.column_stack([program.offset, program.matrix[:, order]])
    # Each entry of `value` is in one row, whose other part can stand for it.
    where = np.abs(program.matrix[:, results]).argmax(axis=0)
    cones = program.cones._replace(nonneg=program.cones.nonneg - len(where))
    return _Template(
        np.delete(rows, where, axis=0), cones, -rows[where] / program.matrix[where, results][:, None]
    )


def without_power_cones(atom: Any) -> Any:
    """cvxpy's form of `atom` in second-order cones, which every solver has. It is exact at 1."""
    twin = next((kind for kind in type(atom).__subclasses__() if kind.__name__.endswith("Approx")), None)
    return atom if twin is None else twin(*atom.args, *atom.get_data())
