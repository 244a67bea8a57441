"""Adds to the site what lies outside docs/: the pages at the top, the stored notebooks and the docstrings.

Links are written for the repository, and are mapped to the site here.
"""

import base64
import json
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
TOP_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"(?<=\]\()(?![a-z]+:)([^)#\s]+)(?=[)#])")
API_ROW = re.compile(r"^\| `(\w+)`", re.MULTILINE)


def site_path(source):
    """Where a file of the repository stands in the site."""
    return TOP_PAGES.get(source) or re.sub(r"\.ipynb$", ".md", source.removeprefix("docs/"))


def relinked(text, source):
    def moved(link):
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[1]))
        return posixpath.relpath(site_path(target), posixpath.dirname(site_path(source)) or ".")

    return LINK.sub(moved, text)


def notebook_files(path):
    """The path in the site and the content of a notebook's page, its plots, and the notebook itself."""
    source, parts = f"notebooks/{path.name}", []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        text = "".join(cell["source"])
        parts.append(f"```python\n{text}\n```" if cell["cell_type"] == "code" else relinked(text, source))
        for output in cell.get("outputs", []):
            data = output.get("data") or {"text/plain": output["text"]}
            if "image/png" in data:
                image = f"{path.stem}-{len(parts)}.png"
                yield f"notebooks/{image}", base64.b64decode(data["image/png"])
                parts.append(f"![The plot that the code above draws]({image})")
            else:
                parts.append(f"```text\n{''.join(data['text/plain']).rstrip()}\n```")
    parts.append(f"[Download this notebook]({path.name}), or open it from `notebooks/` in a clone.")
    yield site_path(source), "\n\n".join(parts)
    yield source, path.read_bytes()


def definition(name):
    """The dotted path of a public name, or of a class that is only returned."""
    if re.search(rf" as {name}$", (ROOT / "noma_opt/__init__.pyi").read_text(encoding="utf-8"), re.MULTILINE):
        return f"noma_opt.{name}"
    sources = {path: path.read_text(encoding="utf-8") for path in ROOT.glob("noma_opt/**/*.py")}
    (path,) = (path for path, text in sources.items() if re.search(rf"^class {name}\b", text, re.MULTILINE))
    return ".".join([*path.relative_to(ROOT).with_suffix("").parts, name])


def api_entry(name):
    """Asks mkdocstrings for its docstrings. Problems keep most of their arrays in a private base class."""
    options = "\n    options: { inherited_members: true }" if name in ("Problem", "Network") else ""
    return f"::: {definition(name)}{options}"


def api_files():
    """A page of docstrings for each section of docs/api.md."""
    for section in (ROOT / "docs/api.md").read_text(encoding="utf-8").split("\n## ")[1:]:
        title, _, intro = section.partition("\n|")[0].partition("\n")
        entries = [api_entry(name) for name in API_ROW.findall(section)]
        yield f"api/{title.lower().replace(' ', '-')}.md", "\n\n".join([f"# {title}", intro, *entries])


def on_files(files, config):
    added = {
        page: relinked((ROOT / name).read_text(encoding="utf-8"), name) for name, page in TOP_PAGES.items()
    }
    added["CITATION.cff"] = (ROOT / "CITATION.cff").read_bytes()
    added.update(api_files())
    for path in ROOT.glob("notebooks/*.ipynb"):
        added.update(notebook_files(path))
    added.update({f"examples/{path.name}": path.read_bytes() for path in ROOT.glob("examples/*.*")})
    for path, content in added.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.generated_by:
        return markdown
    if page.file.src_uri == "api.md":
        markdown = API_ROW.sub(lambda row: f"| [`{row[1]}`][{definition(row[1])}]", markdown)
    return relinked(markdown, f"docs/{page.file.src_uri}")
