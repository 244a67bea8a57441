"""The manual's examples run and print what it shows, and its links lead somewhere."""

import re

import pytest
import typer

from tests.manual import shell
from tests.manual.pages import PAGES, examples
from tests.manual.reader import furnish, is_current, outputs, refreshed

SCRIPTS = [example.code for text in PAGES.values() for example in examples(text) if example.language == "sh"]


@pytest.mark.parametrize(
    "path", [path for path in PAGES if examples(PAGES[path])], ids=lambda path: path.name
)
def test_the_examples_of_a_page_run_in_order_and_print_what_is_shown(path):
    for example, printed in outputs(PAGES[path], path.name):
        if not is_current(example, printed):
            assert printed == example.shown, "If the new output is right, run `make docs-outputs`."


@pytest.mark.parametrize("arguments", shell.local_studies(SCRIPTS), ids=" ".join)
def test_a_study_of_the_manual_runs_on_one_drop(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    furnish(tmp_path)
    shell.run_command([*arguments, "--drops", "1", "--workers", "1", "--quiet"])
    assert list(tmp_path.glob("out/**/results.parquet"))


def test_refreshing_mends_wrong_and_missing_outputs_and_keeps_right_ones():
    def page(*shown):
        codes = "x = 2\nprint(x)", "print(x + 1)", "print('took', x, 'ms')", "x = 5"
        blocks = [f"\n```text\n{text}\n```\n" if text else "" for text in shown]
        return "".join(
            f"Words.\n\n```python\n{code}\n```\n{block}\n" for code, block in zip(codes, blocks, strict=True)
        )

    assert refreshed(page("7", "", "took … ms", "stale"), "page") == page("2", "3", "took … ms", "")


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("noma-opt run --total-power 1", "exits with 2"),
        ("make nothing", "no target"),
        ("pip install '.[nothing]'", "No extra"),
        ("python examples/nothing.py", "There is no"),
        ("nothing --help", "No test knows"),
    ],
)
def test_a_broken_shell_example_is_noticed(line, complaint):
    with pytest.raises(AssertionError, match=complaint):
        shell.follow(line)


def test_a_study_without_its_folder_is_noticed():
    with pytest.raises(typer.BadParameter) as error:
        shell.follow("noma-opt reproduce")
    assert "--out" in error.value.format_message()


def test_links_lead_somewhere():
    for path, text in PAGES.items():
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (path.parent / target).exists(), f"{path.name} links to {target}"
