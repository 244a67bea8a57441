"""The pages of the manual, and the examples in them."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [*sorted(ROOT.glob("[A-Z]*.md")), *sorted(ROOT.glob("docs/*.md"))]
}
# A `text` block straight after an example is what that example prints.
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)
# In an output that is shown, this stands for whatever differs from run to run, such as a time.
ANYTHING = "…"


class Example(NamedTuple):
    language: str
    code: str
    shown: str

    def markdown(self):
        output = f"\n```text\n{self.shown}```\n" if self.shown else ""
        return f"```{self.language}\n{self.code}```\n{output}"


def examples(text):
    return [Example(*parts) for parts in EXAMPLE.findall(text)]


def without_trailing_blanks(text):
    return re.sub(r" +$", "", text, flags=re.MULTILINE)


def is_shown(printed, shown):
    pattern = ".*".join(map(re.escape, shown.split(ANYTHING)))
    return re.fullmatch(pattern, printed) is not None
