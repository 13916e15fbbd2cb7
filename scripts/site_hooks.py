"""MkDocs hooks that let the pages be written for a checkout, and still work as a site."""

import logging
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).parents[1]
LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+")
FETCHED = re.compile(
    r"""(?:\bsrc=|<link[^>]*\bhref=|url\(|@import\s+)["']?((?:https?:)?//[^"')]+)"""
)

log = logging.getLogger("mkdocs.hooks")


def on_files(files, config):
    """The README becomes the first page, and each linked file outside docs/ a page of its own."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme))
    for page in files.documentation_pages():
        for link in LINK.findall(page.content_string):
            source = _target(page, link)
            uri = _site_uri(source)
            if uri.startswith("source/") and (ROOT / source).exists() and uri not in files.src_uris:
                hidden = InclusionLevel.NOT_IN_NAV
                files.append(
                    File.generated(config, uri, content=_listing(source), inclusion=hidden)
                )
    colours = HtmlFormatter().get_style_defs(".codehilite")
    files.append(File.generated(config, "code.css", content=colours + _STYLE))


def on_page_markdown(markdown, page, **_):
    def moved(link):
        folder = posixpath.dirname(page.file.src_uri) or "."
        return posixpath.relpath(_site_uri(_target(page.file, link[0])), folder)

    return markdown if page.file.src_uri.startswith("source/") else LINK.sub(moved, markdown)


def on_post_build(config):
    """The site has to work on a hospital's closed network, and to tell nobody who reads it."""
    for path in Path(config.site_dir).rglob("*"):
        if path.suffix in (".html", ".css"):
            for address in FETCHED.findall(path.read_text(encoding="utf-8")):
                log.warning("%s fetches %s from another host", path.name, address)


def _target(file, link):
    """What a link points to, from the top of the checkout."""
    folder = "" if file.src_uri == "index.md" else posixpath.dirname(f"docs/{file.src_uri}")
    return posixpath.normpath(posixpath.join(folder, link))


def _site_uri(path):
    if path == "README.md":
        return "index.md"
    return path.removeprefix("docs/") if path.startswith("docs/") else f"source/{path}.md"


def _listing(source):
    path = ROOT / source
    parts = [f"---\ntitle: {path.name}\n---", f"# `{source}`"]
    for file in sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]:
        parts += [f"## `{file.name}`"] * path.is_dir()
        parts.append(f"````{file.suffix[1:] or 'text'}\n{file.read_text(encoding='utf-8')}````")
    return "\n\n".join(parts)


# The theme is narrower than our examples, and does not wrap the text of a table.
_STYLE = """
.wy-nav-content { max-width: 62em; }
.rst-content table.docutils td, .rst-content table.docutils th { white-space: normal; }
.rst-content .codehilite { margin-bottom: 24px; }
"""
