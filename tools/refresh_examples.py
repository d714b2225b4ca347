"""Runs the manual's examples, and stores their output in the text block or image that follows.

Arguments name the pages to run. The default is all.
"""

import io
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt

EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<text>.*?)```\n)?"
    r"(?:\n!\[[^]]*]\((?P<image>.*?)\))?",
    re.DOTALL,
)


def refresh(page: Path) -> None:
    text, names = page.read_text(encoding="utf-8"), {"__name__": "example"}
    examples, shift = list(EXAMPLE.finditer(text)), 0
    while examples and examples[-1]["text"] is None and examples[-1]["image"] is None:
        examples.pop()
    for example in examples:
        with redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        if example["text"] is not None:
            start, end = (shift + place for place in example.span("text"))
            output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
            text, shift = text[:start] + output + text[end:], shift + len(output) - (end - start)
        if example["image"] is not None:
            plt.savefig(page.parent / example["image"], dpi=90, bbox_inches="tight")
        plt.close("all")
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for page in map(Path, sys.argv[1:] or sorted(Path("docs").glob("*.md"))):
        refresh(page)
