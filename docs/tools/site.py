"""Build the site into ``build/docs/html``, and fail at any warning.

The pages are plain Markdown that reads well in the repository. So they are copied in its layout, with the README as the
front page, and all that only Sphinx understands is added to the copies.
"""

import re
import shutil
import sys
from collections.abc import Iterable, Iterator

from sphinx.cmd.build import build_main

from docs.tools import ROOT, api, commands

BUILD = ROOT / "build/docs"
_COPIED = ("docs/*.md", "docs/pictures/*", "workflows/*.*", "boutiques.json")


def contents(readme: str) -> dict[str, list[tuple[str, str]]]:
    """Return the titles and paths of the pages under each topic of the README's last table."""
    rows = re.findall(r"^\| (.*?) \| (.*) \|$", readme.partition("\n## Manual\n")[2], re.MULTILINE)
    return {topic: links for topic, cell in rows if (links := re.findall(r"\[(.*?)\]\((docs/.*?)\)", cell))}


def _toctree(entries: Iterable[str], *options: str) -> str:
    return "\n".join(["", "```{toctree}", *options, "", *entries, "```", ""])


def _pages() -> Iterator[tuple[str, str]]:
    """Yield the path and text of each page that is generated or added to."""
    readme = (ROOT / "README.md").read_text("utf-8")
    menus = (
        _toctree((f"{title} <{path}>" for title, path in links), ":hidden:", f":caption: {topic}")
        for topic, links in contents(readme).items()
    )
    yield "index.md", readme + "".join(menus)
    for name, suffix, pages in (("commands", "md", commands.pages()), ("api", "rst", api.pages())):
        yield from ((f"docs/{name}/{page}.{suffix}", text) for page, text in pages.items())
        introduction = (ROOT / f"docs/{name}.md").read_text("utf-8")
        yield f"docs/{name}.md", introduction + _toctree((f"{name}/{page}" for page in pages), ":maxdepth: 1")


def main() -> int:
    """Build from scratch, and return the exit code."""
    shutil.rmtree(BUILD, ignore_errors=True)
    source = BUILD / "source"
    copies = {str(path.relative_to(ROOT)): path.read_bytes() for pattern in _COPIED for path in ROOT.glob(pattern)}
    for name, content in (copies | {name: text.encode() for name, text in _pages()}).items():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_bytes(content)
    strictly = ["--fail-on-warning", "--keep-going", "--quiet", "--doctree-dir", str(BUILD / "doctrees")]
    if code := build_main([*strictly, "--conf-dir", str(ROOT / "docs"), str(source), str(BUILD / "html")]):
        return code
    for page in (BUILD / "html").rglob("*.html"):
        if fetched := re.search(r'<(?:link|script|img)\b[^>]*"(?:https?:)?//[^>]*>', page.read_text("utf-8")):
            print(f"{page} would fetch from another host: {fetched[0]}", file=sys.stderr)
            return 1
    print(f"Open the manual: {BUILD / 'html/index.html'}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
