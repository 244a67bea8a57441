"""The planted changes still fit the code. `make planted` runs them."""

import pytest

from tests.proofs.mutate import CHANGES, ROOT


@pytest.mark.parametrize("change", CHANGES, ids=lambda change: f"{change['group']}: {change['name']}")
def test_a_planted_change_has_one_place_in_the_code(change):
    assert (ROOT / change["file"]).read_text(encoding="utf-8").count(change["old"]) == 1
    assert change["new"] != change["old"]
    assert all((ROOT / test.partition("::")[0]).is_file() for test in change["tests"].split())
