"""Neither a numba that has changed nor one of its settings can take the package down."""

import pytest

from tests.compiled.toy import Project

BOTH_KERNELS = """
from constants import Pair
from toy import first_scaled, scaled_in_last_lane
print(first_scaled(Pair(3.0, 5.0)), scaled_in_last_lane(4.0))
"""
CHANGES_THAT_RAISE = {
    "on import": "import numba.core.registry as registry; del registry.CPUDispatcher",
    "on loading": "import numba.core.compiler as compiler; del compiler.CompileResult._rebuild",
}
CHANGES_THAT_DO_NOT = {
    "wrong lanes": "lambda builder, vector, index: extract(builder, vector, index.type(0))",
    "a crash": "lambda *_: os._exit(139)",
}


def assert_falls_back(numbers, messages):
    assert numbers == ["6.0", "8.0"]
    assert messages.count("falls back to plain numba") == 1
    assert "Traceback" not in messages


@pytest.mark.parametrize("change", CHANGES_THAT_RAISE)
def test_a_missing_internal_gives_the_same_numbers_and_one_message(project, change):
    assert_falls_back(*project.output(CHANGES_THAT_RAISE[change] + BOTH_KERNELS))


@pytest.mark.parametrize("change", CHANGES_THAT_DO_NOT)
def test_the_self_check_catches_what_raises_no_error(tmp_path, change):
    (tmp_path / "sitecustomize.py").write_text(  # Helper processes run it too.
        "import os; from llvmlite.ir import IRBuilder; extract = IRBuilder.extract_element\n"
        f"IRBuilder.extract_element = {CHANGES_THAT_DO_NOT[change]}"
    )
    assert_falls_back(*Project(tmp_path).output(BOTH_KERNELS))


def test_without_numba_kernels_are_interpreted(project):
    numbers, messages = project.output("import sys; sys.modules['numba'] = None" + BOTH_KERNELS)
    assert numbers == ["6.0", "8.0"]
    assert messages.count("cannot import numba") == 1


def test_numbas_settings_change_nothing_and_leave_nothing_in_the_cache_for_others(project):
    settings = {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_BOUNDSCHECK": "1",
        "NUMBA_OPT": "0",
        "NUMBA_DEBUGINFO": "1",
        "NUMBA_CPU_NAME": "generic",
    }
    for variables in (settings, {}):
        numbers, messages = project.output(BOTH_KERNELS, **variables)
        assert numbers == ["6.0", "8.0"]
        assert "Compiling" in messages
        assert "falls back" not in messages
