"""`noma-opt compile`."""

import pytest

from noma_opt.cli.app import main
from noma_opt.compiled import folders
from tests.compiled.toy import LOADED

WITH_A_TOY_JOB = """
from constants import Pair
from noma_opt.cli import app, compile_jobs
from toy import first_scaled
compile_jobs.JOBS[:] = [lambda: first_scaled(Pair(1.0, 1.0))]
app.main(["compile"])
"""


def test_it_fills_the_cache_and_says_where(project):
    words, _ = project.output(WITH_A_TOY_JOB, "auto")
    assert str(project.cache) in " ".join(words)
    assert project.run() == (6, LOADED)


@pytest.mark.parametrize(("policy", "cause"), [("never", "switched off"), ("auto", "NUMBA_CACHE_DIR")])
def test_it_refuses_work_that_would_be_lost(policy, cause, monkeypatch, capsys):
    monkeypatch.setenv("NOMA_OPT_COMPILE", policy)
    monkeypatch.setattr(folders, "writable_root", lambda: None)
    with pytest.raises(SystemExit) as stopped:
        main(["compile"])
    assert stopped.value.code == 2
    assert cause in capsys.readouterr().err
