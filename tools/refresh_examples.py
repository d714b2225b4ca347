"""Runs the manual's examples and the notebooks, and stores what they print and draw.

An example's output goes in the text block or image that follows it. Arguments name the pages or
notebooks to run. The default is all.
"""

import io
import re
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
from nbclient import NotebookClient

EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<text>.*?)```\n)?"
    r"(?:\n!\[[^]]*]\((?P<image>.*?)\))?",
    re.DOTALL,
)
WARNING_LOCATION = re.compile(r"^\S+\.py:\d+: ", re.MULTILINE)


def refresh_page(page: Path) -> None:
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


def refresh_notebook(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "text" in output:  # A warning names a file of the machine that ran it.
                output["text"] = WARNING_LOCATION.sub("", output["text"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    everything = sorted([*Path("docs").glob("*.md"), *Path("notebooks").glob("*.ipynb")])
    for path in [Path(name).resolve() for name in sys.argv[1:] or everything]:
        refresh = refresh_notebook if path.suffix == ".ipynb" else refresh_page
        with tempfile.TemporaryDirectory() as folder, chdir(folder):  # Examples write files.
            refresh(path)
