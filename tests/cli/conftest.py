import json

import pytest

from noma_opt.cli.app import main
from noma_opt.io.results.files import load_result


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(["run", *map(str, arguments)])
        return stopped.value.code, *capsys.readouterr()

    return call


@pytest.fixture
def solve(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(["solve", *map(str, arguments)])
        return stopped.value.code, *capsys.readouterr()

    return call


@pytest.fixture
def solved(solve):
    """What `solve` saves."""

    def call(*arguments):
        code, _, err = solve(*arguments, "--save", "out.mat")
        assert code == 0, err
        return load_result("out.mat")

    return call


@pytest.fixture
def answer(run):
    def call(*arguments):
        code, out, err = run(*arguments, "--json")
        assert code == 0, err
        return json.loads(out)

    return call
