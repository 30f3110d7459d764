"""Renew the committed files that follow from the code. A test fails while one is out of date."""

import json
from pathlib import Path

from docs.tools import ROOT, boutiques, checks, citing

_MARK = "<!-- The rest of this page follows from the code: make generated -->\n"


def contents() -> dict[Path, str]:
    """Return what each file should hold. A page keeps all that stands above its mark."""
    files = {ROOT / "boutiques.json": json.dumps(boutiques.descriptor(), indent=2, ensure_ascii=False) + "\n"}
    for name, text in {"checks": checks.tables(), "citing": citing.references()}.items():
        page = ROOT / f"docs/{name}.md"
        files[page] = f"{page.read_text('utf-8').partition(_MARK)[0]}{_MARK}\n{text}\n"
    return files


if __name__ == "__main__":
    for path, content in contents().items():
        path.write_text(content, "utf-8")
