"""Each page spells out its abbreviations where it first uses them."""

import json
import re

import pytest

from tests.manual.pages import PAGES, ROOT

IN_FULL = {
    "NOMA": "non-orthogonal multiple access",
    "OMA": "(?<!non-)orthogonal multiple access",
    "TDMA": "time.division",
    "SDMA": "space-division",
    "RSMA": "rate-splitting",
    "SIC": "successive interference cancellation",
    "SINR": "signal.to.interference.(and|plus).noise ratio",
    "SNR": "signal.to.noise ratio",
    "EE": "energy efficiency",
    "SE": "spectral efficiency",
    "MIMO": "multiple-input multiple-output",
    "RF": "radio.frequency",
    "CSI": "channel state information",
    "KKT": "Karush",
    "DFT": "discrete Fourier transform",
}
# Code, headings, the targets of links and the titles of cited works.
NO_PROSE = re.compile(
    r'```.*?```|`[^`]+`|^#[^\n]*|\]\([^)]*\)|"[A-Z][^"]+"|(?<=, )\*[A-Z][^*]+\*', re.DOTALL | re.MULTILINE
)


def notebook_text(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return "\n\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")


TEXTS = PAGES | {path: notebook_text(path) for path in sorted(ROOT.glob("notebooks/*.ipynb"))}


def unexplained(text):
    """The abbreviations that are not spelt out by the end of the paragraph or table that first uses them."""
    read, missing = "", {}
    for paragraph in NO_PROSE.sub("", text).split("\n\n"):
        read += " " + " ".join(paragraph.split())
        for short, full in IN_FULL.items():
            if re.search(rf"\b{short}s?\b", paragraph):
                missing.setdefault(short, not re.search(full, read, re.IGNORECASE))
    return [short for short, is_missing in missing.items() if is_missing]


@pytest.mark.parametrize("path", TEXTS, ids=lambda path: path.name)
def test_a_page_spells_out_its_abbreviations(path):
    assert unexplained(TEXTS[path]) == []


def test_an_abbreviation_that_is_spelt_out_late_is_noticed():
    assert unexplained("# SIC\n\n`EE` and non-orthogonal\nmultiple access (NOMA).\n\nNOMA again.") == []
    assert unexplained("NOMA and OMA.\n\nThat is non-orthogonal multiple access.") == ["NOMA", "OMA"]
