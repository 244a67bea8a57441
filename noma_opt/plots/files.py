"""Writing figures."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.figure import Figure

from noma_opt.atomic import atomic_path
from noma_opt.thread_warnings import warnings_hidden


@contextmanager
def one_note_on_glyphs() -> Iterator[None]:
    """Gather Matplotlib's warnings, one for each character that its font lacks, into one."""
    missing: dict[str, None] = {}

    def is_about_glyphs(text: str) -> bool:
        if found := re.match(r"Glyph (\d+) .*missing from", text):
            missing[chr(int(found[1]))] = None
        return bool(found or re.match(r"Matplotlib currently does not support \w+ natively", text))

    with warnings_hidden(is_about_glyphs):
        yield
    if missing:
        warnings.warn(
            f"The plot's font has no glyph for {''.join(missing)!r:.60}, so it shows boxes instead; the "
            "tables keep the text. To draw it, set font.family in your matplotlibrc to a font that has it.",
            stacklevel=1,
        )


def save_figure(figure: Figure, path: Path) -> None:
    """In the format of the suffix. A PDF gets no date, so that equal results give equal files."""
    with atomic_path(path) as partial, one_note_on_glyphs():
        figure.savefig(partial, dpi=130, metadata={"CreationDate": None} if path.suffix == ".pdf" else None)
