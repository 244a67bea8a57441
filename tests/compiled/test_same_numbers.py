"""Interpreted and compiled, every kernel gives the same bits."""

import copy
import gc
import math
import pkgutil
import sys
from functools import cache
from importlib import import_module
from typing import NamedTuple, get_args, get_origin, get_type_hints

import numpy as np
import pytest
from numba import TypingError

import noma_opt as no
from noma_opt.cli.compile_jobs import JOBS
from noma_opt.compiled import in_place_kernel, kernel
from noma_opt.compiled.arithmetic import NotInterpretableError
from noma_opt.compiled.interpreter import interpret, translated
from noma_opt.compiled.kernels import Kernel
from noma_opt.compiled.machine_code import Entry
from tests.problems import extreme_arguments

entry_of = cache(Entry)
SPECIAL = [0.0, -0.0, 1.0, -1.0, 5e-324, 1e308, -1e308, 710.0, np.inf, -np.inf, np.nan]


def package_kernels():
    names = [found.name for found in pkgutil.walk_packages(no.__path__, "noma_opt.")]
    modules = [import_module(name) for name in names if not name.endswith(("__main__", "dask_workers"))]
    return {value for module in modules for value in vars(module).values() if isinstance(value, Kernel)}


def bits(value):
    """Comparable contents, in which all NaNs are alike and the zeros differ."""
    if isinstance(value, tuple | list):
        return [bits(item) for item in value]
    array = np.asarray(value)
    if array.dtype.kind in "fc":
        return array.shape, np.where(np.isnan(array), np.nan, array).tobytes()
    return array.tolist()


def run_both_ways(function, arguments, named=None):
    """Compares the results, and the arguments as they are left."""
    twins, named = copy.deepcopy(arguments), named or {}
    interpreted = interpret(function, twins, copy.deepcopy(named), math.inf)
    compiled = entry_of(function)(*arguments, **named)
    assert bits([interpreted, twins]) == bits([compiled, arguments]), f"{function.name} differs"
    return compiled


def test_every_kernel_can_be_interpreted():
    for function in package_kernels():
        assert callable(translated(function))


def is_plain(kind):
    if hasattr(kind, "_fields"):
        return all(map(is_plain, get_type_hints(kind).values()))
    if get_origin(kind) is tuple:
        return all(map(is_plain, get_args(kind)))
    return kind in (type(None), bool, int, float, complex)


def test_kernels_that_count_no_references_are_given_no_arrays():
    """They would never free them."""
    for function in package_kernels():
        called = [each for each in function.named.values() if isinstance(each, Kernel)]
        for each in () if function.allocates else called:
            assert is_plain(get_type_hints(each.function)["return"]), each.name


def hostile_batches():
    for clusters, users in ((1, 1), (2, 3), (4, 2)):
        problem = no.Problem(**extreme_arguments(np.random.default_rng(clusters), 12, clusters, users))
        for method in ("global", "block"):
            assert len(no.solve(problem, method).message) == 12
        problem.rates(np.zeros(problem.shape))
        no.solve_oma(np.einsum("blkl->blk", problem.gain), problem.min_rate, problem.max_cluster_power)


def test_every_kernel_of_the_package(monkeypatch):
    reached = set()

    def compare(function, *arguments, **named):
        reached.update(function.reach)
        return run_both_ways(function, arguments, named)

    kernels = package_kernels()
    monkeypatch.setattr(Kernel, "__call__", compare)
    for job in JOBS:
        job()
    assert not sorted(each.name for each in kernels - reached), "add a job that calls these to JOBS"
    hostile_batches()


@kernel
def _functions(x, y, out):
    for i in range(len(x)):
        a, b = x[i], y[i]
        out[i, 0], out[i, 1], out[i, 2] = math.log(a), math.log1p(a), math.log2(a)
        out[i, 3], out[i, 4], out[i, 5] = math.exp(a), math.expm1(a), math.sqrt(a)
        out[i, 6], out[i, 7], out[i, 8] = np.exp(a), np.log(a), math.hypot(a, b)
        out[i, 9], out[i, 10], out[i, 11] = math.exp(a) / math.expm1(b), i / (i % 2), 1 / math.sqrt(b)
        out[i, 12], out[i, 13], out[i, 14] = a**2, a**3, (abs(a) + 1) ** -2
        out[i, 15], out[i, 16], out[i, 17] = 2**a, a**b, a**2.0
        out[i, 18], out[i, 19], out[i, 20] = max(a, b), min(a, b), max(b, 0.0, a)
        out[i, 21], out[i, 22], out[i, 23] = (a > 0) + (b > 0), a ** (i % 7), a**1.5
        out[i, 24] = math.exp(a)
        out[i, 24] /= math.expm1(b)


@kernel
def _sums(x, z):
    quotient, product = z[0] / z[1], z[0] * z[1].conjugate()
    return x.sum(), np.sum(x[::2]), x.mean(), np.exp(x).sum(), x.T.sum(), quotient, product, abs(z[0])


def test_arithmetic_at_its_edges():
    rng = np.random.default_rng(0)
    x, y = np.hstack([np.reshape(np.meshgrid(SPECIAL, SPECIAL), (2, -1)), rng.normal(2, 3, (2, 4000))])
    run_both_ways(_functions, (x, y, np.zeros((len(x), 25))))
    for _ in range(50):
        run_both_ways(_sums, (rng.normal(size=(9, 31)), rng.normal(size=2) + 1j * rng.normal(size=2)))


@kernel
def _sorts(x):
    return np.argsort(x)


@kernel
def _scales(x):
    x[0] = 7.0
    x[1] = 10 ** x[1]


@pytest.mark.parametrize(("function", "dtype"), [(_sorts, float), (_scales, float), (_scales, np.float32)])
def test_what_might_differ_is_refused_and_undone(function, dtype):
    x = np.array([1.0, 2.0], dtype)
    with pytest.raises(NotInterpretableError):
        interpret(function, (x,), {}, math.inf)
    assert x.tolist() == [1, 2]


class Inner(NamedTuple):
    row: np.ndarray
    scale: float


class Outer(NamedTuple):
    inner: Inner
    table: np.ndarray


@in_place_kernel
def _entry(table, row, column=-1, sign=1.0):
    table[row, column] += 1
    return sign * table[row, column]


@kernel
def _either(outer, is_new):
    inner, table = outer
    row = inner.row
    for _ in range(2):
        if is_new:
            row = row * inner.scale
            outer = Outer(Inner(row, 1.0), table.copy())
    row[-1] = _entry(table, -2) + _entry(table.T, 0, sign=-1.0) + _entry(table[::2], column=0, row=1)
    return row, outer.inner, inner.row


@pytest.mark.parametrize("is_new", [False, True])
def test_arguments_are_indexed_passed_on_and_returned_without_a_lost_reference(is_new):
    outer = Outer(Inner(np.arange(3.0), 2.0), np.arange(12.0).reshape(4, 3))
    held = [sys.getrefcount(outer.inner.row), sys.getrefcount(outer.table)]
    for _ in range(3):
        run_both_ways(_either, (outer, is_new))
    gc.collect()
    assert [sys.getrefcount(outer.inner.row), sys.getrefcount(outer.table)] == held


@kernel
def _from_the_end(table, back, offsets):
    """Each of these indices may be negative, which the compiler must not overlook."""
    rows, columns = table.shape
    picked = [table[-1, 0], table[0, -1], table[rows - 6, 1], table[back * rows // 4, 2]]
    for i in range(back, 2):
        picked.append(table[i, 0] + table[1, i + 1] + table[i * 1, 1])
    for i in range(1, -3, -1):
        picked.append(table[i, 1])
    for i in range(1, back, -1):
        picked.append(table[2, i])
    for i in range(0, -3, back):
        picked.append(table[i, 2])
    for i in range(columns):
        picked.append(table[i - 1, i] + table[offsets[i], i] + table[i, i + back])
    for offset in offsets:
        picked.append(table[offset, 0])
    for offset in (1, -1):
        picked.append(table[offset, 0])
    place = 1
    for _ in range(3):
        picked.append(table[place, 0])
        place += back
    both = (1, back)
    picked.append(table[both] + table[both[1], 0] + table[1 if back > 0 else -1, 0])
    return np.array(picked)


def test_a_negative_index_counts_from_the_end_however_it_comes_about():
    table = np.arange(36.0).reshape(12, 3)[4:8]  # A wrong index reads its neighbours, and nothing worse.
    run_both_ways(_from_the_end, (table, -2, np.array([-1, 2, -3])))


@kernel
def _misspelt(outer):
    return outer.tabel


def test_a_kernels_own_mistake_is_reported_and_not_blamed_on_numba():
    with pytest.raises(TypingError, match="tabel"):
        Entry(_misspelt)(Outer(Inner(np.zeros(1), 1.0), np.zeros((1, 1))))
