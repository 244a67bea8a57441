"""Each public name has a full docstring with an example, a row in the index, and a page on its use."""

import dataclasses
import doctest
import functools
import inspect
import re

import pytest

import noma_opt as no
from tests.manual.pages import PAGES, ROOT

INDEX = PAGES[ROOT / "docs/api.md"]
GUIDES = dict(re.findall(r"^\| `(\w+)` \|.*\]\(([\w-]+\.md)", INDEX, re.MULTILINE))
MEMBERS = (property, functools.cached_property, classmethod, staticmethod, type(lambda: None))


def gaps(thing, name):
    """What the docstrings of a function, or of a class and its public members, leave out."""
    text = inspect.cleandoc(thing.__doc__ or "")
    if not text or text.startswith(f"{name}("):  # A dataclass with no docstring gets its signature as one.
        return [f"{name} has no docstring"]
    described = re.findall(r"^    \**(\w+): \S", text, re.MULTILINE) + re.findall(r"`(\w+)`", text)
    takes_arguments = "__init__" in vars(thing) if inspect.isclass(thing) else callable(thing)
    arguments = inspect.signature(thing).parameters if takes_arguments else ()
    found = [
        f"{name} does not describe {argument}"
        for argument in arguments
        if argument not in ("self", "cls", *described) and not argument.startswith("_")
    ]
    for member, value in vars(thing).items() if inspect.isclass(thing) else ():
        inherited = any(hasattr(base, member) for base in thing.__bases__)
        if isinstance(value, MEMBERS) and not (member.startswith("_") or member in described or inherited):
            found += gaps(getattr(thing, member), f"{name}.{member}")
    return found


def is_used_in_code(name, page):
    code = re.findall(r"```.*?```|`[^`]+`", page, re.DOTALL)
    return any(re.search(rf"(?:`|\bno\.){name}\b", piece) for piece in code)


def test_the_index_lists_exactly_the_public_names():
    assert sorted(GUIDES) == sorted(no.__all__)


@pytest.mark.parametrize("name", no.__all__)
def test_a_public_name_is_documented(name):
    assert gaps(getattr(no, name), name) == []
    assert is_used_in_code(name, PAGES[ROOT / "docs" / GUIDES[name]])


@pytest.mark.parametrize("name", no.__all__)
def test_a_public_name_has_an_example_that_prints_what_is_shown(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE), []
    for test in doctest.DocTestFinder().find(getattr(no, name), name, globs={}):
        runner.run(test, out=report.append)
    assert runner.tries, "The docstring has no example."
    assert not runner.failures, "".join(report)


def test_the_checks_notice_what_is_left_out():
    @dataclasses.dataclass
    class Bare:
        power: float

    class Half:
        """Mentions the power and the rate.

        Args:
            rate: In bit/s/Hz.
        """

        def __init__(self, power, rate): ...

        def solve(self): ...

    class Child(Half): ...

    assert gaps(Bare, "Bare") == ["Bare has no docstring"]
    assert gaps(Child, "Child") == ["Child has no docstring"]
    assert gaps(Half, "Half") == ["Half does not describe power", "Half.solve has no docstring"]
    assert not is_used_in_code("solve", "We solve it, as `system.solve_oma()` or `no.solve_oma` would.")
    assert is_used_in_code("solve", "Call `solve(problem)`.")
