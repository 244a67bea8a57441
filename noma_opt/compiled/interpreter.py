"""Running a kernel in Python, to the same bits as its machine code, and for no longer than it is worth.

A kernel's syntax tree is rewritten to use `arithmetic`, and to look at the clock in its loops. A run that
takes too long, or meets something that might round otherwise, is undone.
"""

import ast
import inspect
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from functools import cache
from operator import length_hint
from typing import Any, cast

import numpy as np

from noma_opt.compiled import arithmetic
from noma_opt.compiled.arithmetic import NotInterpretableError
from noma_opt.compiled.definition import Definition

_EXACT_TYPES = frozenset(map(np.dtype, (bool, np.int64, np.float64, np.complex128)))
_LONG_LOOP = 1000  # Steps.
_deadline = threading.local()
_rewriting = threading.Lock()


def _watch_clock() -> None:
    """Only this thread's own time counts, but the wall clock is quicker to read."""
    if time.perf_counter() > _deadline.wall:
        if (left := _deadline.own - time.thread_time()) <= 0:
            raise NotInterpretableError("the time is up")
        _deadline.wall = time.perf_counter() + left


def _watched(items: Iterable[Any]) -> Iterable[Any]:
    """What a loop runs over. The clock is read before a short loop, and at each step of a long one."""
    _watch_clock()
    return items if length_hint(items) < _LONG_LOOP else _watched_steps(items)


def _watched_steps(items: Iterable[Any]) -> Iterator[Any]:
    for item in items:
        _watch_clock()
        yield item


class _Rewriter(ast.NodeTransformer):
    """Fills `scope` with the helpers that the rewritten code calls."""

    def __init__(self, scope: dict[str, Any]) -> None:
        self._scope = scope

    def _call(self, helper: Callable[..., Any], *arguments: ast.expr) -> ast.Call:
        self._scope[name := f"<{helper.__name__}>"] = helper
        return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])

    def _is_constant(self, node: ast.expr, kind: Any) -> bool:
        if isinstance(node, ast.UnaryOp):
            return self._is_constant(node.operand, kind)
        if isinstance(node, ast.Name):
            return isinstance(self._scope.get(node.id), kind)
        return isinstance(node, ast.Constant) and isinstance(node.value, kind)

    def _operation(self, left: ast.expr, operator: ast.operator, right: ast.expr) -> ast.expr | None:
        """What stands for the operation, or None if Python's own will do."""
        if isinstance(operator, ast.MatMult):
            raise NotInterpretableError("a matrix product")
        if isinstance(operator, ast.Div):
            return self._call(arithmetic.divide, left, right)
        if not isinstance(operator, ast.Pow):
            return None
        if self._is_constant(left, int | float):
            return self._call(arithmetic.power_of_constant, left, right)
        if self._is_constant(right, float):
            return self._call(arithmetic.power_to_constant, left, right)
        return self._call(arithmetic.power, left, right)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub) and isinstance(node.left, ast.Compare):
            node.left = ast.BinOp(ast.Constant(0), ast.Add(), node.left)  # NumPy's True + True is True.
        return self._operation(node.left, node.op, node.right) or node

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.stmt:
        self.generic_visit(node)
        before = copy(node.target)
        before.ctx = ast.Load()
        if (after := self._operation(before, node.op, node.value)) is None:
            return node
        if isinstance(node.target, ast.Name):  # It may name an array, which changes in place.
            after = self._call(_assigned, before, after)
        return ast.Assign([node.target], after)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if (module := self._module(node.value)) and not hasattr(module, node.attr):
            raise NotInterpretableError(ast.unparse(node))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        method = node.func
        if not isinstance(method, ast.Attribute) or self._module(method.value):
            return node
        if method.attr in arithmetic.METHODS:
            call = self._call(arithmetic.METHODS[method.attr], method.value, *node.args)
            call.keywords = node.keywords
            return call
        if method.attr not in arithmetic.EXACT_METHODS:
            raise NotInterpretableError(f"the method {method.attr}")
        return node

    def _module(self, node: ast.expr) -> Any:
        value = self._scope.get(node.id) if isinstance(node, ast.Name) else None
        return value if value is arithmetic.MATH or value is arithmetic.NUMPY else None

    def visit_For(self, node: ast.For) -> ast.stmt:
        self.generic_visit(node)
        node.iter = self._call(_watched, node.iter)
        return node

    def visit_While(self, node: ast.While) -> ast.stmt:
        self.generic_visit(node)
        node.body.insert(0, ast.Expr(self._call(_watch_clock)))
        return node


def _assigned(before: Any, after: Any) -> Any:
    if not isinstance(before, np.ndarray):
        return after
    before[...] = after
    return before


def _syntax_tree(definition: Definition) -> ast.FunctionDef:
    first = definition.function.__code__.co_firstlineno - 1
    if not (lines := definition.source.decode().splitlines(keepends=True)[first:]):
        raise NotInterpretableError(f"{definition.name} has no source")
    return cast(ast.FunctionDef, ast.parse("\n" * first + "".join(inspect.getblock(lines))).body[0])


@cache
def _rewritten(definition: Definition) -> Any:
    """The kernel as a Python function. Its globals still name the kernels that it calls."""
    function = definition.function
    tree = _syntax_tree(definition)
    scope = {
        name: arithmetic.MATH if value is math else arithmetic.NUMPY if value is np else value
        for name, value in definition.named.items()
    }
    rewriter = _Rewriter(scope)
    bare = ast.parse(f"def {tree.name}({', '.join(each.arg for each in tree.args.args)}): pass")
    bare.body[0].body = [rewriter.visit(step) for step in tree.body]  # type: ignore[attr-defined]
    made: dict[str, Any] = {}
    exec(compile(ast.fix_missing_locations(bare), function.__code__.co_filename, "exec"), scope, made)
    made[tree.name].__defaults__ = function.__defaults__
    return made[tree.name]


@cache
def translated(definition: Definition) -> Any:
    """The kernel as a Python function that calls the like of it."""
    with _rewriting:
        for each in definition.reach:
            called = {name: value for name, value in each.named.items() if isinstance(value, Definition)}
            _rewritten(each).__globals__.update({name: _rewritten(value) for name, value in called.items()})
        return _rewritten(definition)


def _numbers_in(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple):
        for item in value:
            yield from _numbers_in(item)
    elif isinstance(value, np.ndarray | np.generic):
        yield value


def _as_returned(value: Any) -> Any:
    """Machine code returns Python's numbers, not NumPy's."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_as_returned, value))
    return value.item() if isinstance(value, np.generic) else value


def interpret(
    definition: Definition, arguments: tuple[Any, ...], named: dict[str, Any], seconds: float
) -> Any:
    """Call the kernel in Python.

    Raises:
        NotInterpretableError: It took over `seconds`, or only machine code can run it. The arguments are
            then as they were.
    """
    function = translated(definition)
    numbers = list(_numbers_in((*arguments, *named.values())))
    if any(each.dtype not in _EXACT_TYPES for each in numbers):
        raise NotInterpretableError("numbers narrower than 64 bits, which NumPy promotes otherwise")
    saved = [(each, each.copy()) for each in numbers if each.flags.writeable and each.ndim]
    _deadline.wall = time.perf_counter() + seconds
    _deadline.own = time.thread_time() + seconds
    try:
        with np.errstate(all="ignore"):
            return _as_returned(function(*arguments, **named))
    except (NotInterpretableError, ArithmeticError, ValueError, TypeError) as error:
        for array, before in saved:
            array[...] = before
        raise NotInterpretableError(f"{definition.name}: {error}") from error
