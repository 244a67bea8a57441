"""Typesets equations as MathML while the site is built, so that reading it needs no script and no network."""

import html
import logging
import re

from latex2mathml.converter import convert

log = logging.getLogger("mkdocs.hooks.equations")
MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
NO_PROSE = re.compile(r"<(code|math)\b.*?</\1>", re.DOTALL)


def spaced(mathml, is_block):
    """Mend the spacing of bars, `~` and `ln`, and put the limit of `max` under it."""
    bar = r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>'
    mathml = re.sub(r"<mo\b[^>]*>(&#x0007C;|&#x02016;)</mo>", bar, mathml)
    mathml = mathml.replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")
    mathml = re.sub(r"<mi>(ln|log|exp|sin|cos)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
    limit = r"<msub>(<mo>(?:max|min)</mo>(?:(?!</?msub>).)*)</msub>"
    return re.sub(limit, r"<munder>\1</munder>", mathml) if is_block else mathml


def on_page_content(content, page, **_):
    def typeset(match):
        tag, latex = match[1], html.unescape(match[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := re.findall(r"\\[a-zA-Z]+", mathml):
            log.warning(f"{page.file.src_uri}: unknown command {unknown[0]} in {latex!r}")
        return f'<{tag} class="arithmatex">{spaced(mathml, tag == "div")}</{tag}>'

    content = MARKED.sub(typeset, content)
    if left := re.search(r"\$.{0,60}", NO_PROSE.sub("", content)):
        log.warning(f"{page.file.src_uri}: an equation was not recognised at {left[0]!r}")
    return content
