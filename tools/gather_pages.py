"""Gathers the site's pages in build/pages: the manual, the notebooks and the top-level files."""

import re
import shutil
from pathlib import Path

from latex2mathml.converter import convert

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "build" / "pages"
TOP_PAGES = {
    "index.md": "README.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
}
LINK_ACROSS = re.compile(r"\]\((?:docs/|\.\./(?=notebooks/|CONTRIBUTING|CHANGELOG))")
EQUATION = re.compile(r"^\$\$\n(.*?)\n\$\$$", re.DOTALL | re.MULTILINE)


def for_the_site(markdown: str) -> str:
    """With links inside one folder, and equations as MathML, which needs no script."""
    markdown = LINK_ACROSS.sub("](", markdown)
    return EQUATION.sub(lambda found: f"<div>{convert(found[1], display='block')}</div>", markdown)


if __name__ == "__main__":
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES)
    shutil.copytree(ROOT / "notebooks", PAGES / "notebooks", ignore=shutil.ignore_patterns(".*"))
    for page, source in TOP_PAGES.items():
        shutil.copy(ROOT / source, PAGES / page)
    for path in PAGES.rglob("*.md"):
        path.write_text(for_the_site(path.read_text(encoding="utf-8")), encoding="utf-8")
