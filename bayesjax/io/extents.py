"""How far a workbook's sheets reach. Reading one builds every cell up to its furthest."""

import re
import zipfile
from pathlib import Path

from bayesjax.data.memory import check_memory

BYTES_PER_CELL, BYTES_PER_ROW = 64, 400
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')


def check_extents(path: Path) -> None:
    """Refuse an .xlsx file whose stray cell would fill the memory."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        for name in filter(re.compile(r"xl/worksheets/[^/]*\.xml").fullmatch, archive.namelist()):
            lowest, widest = (0, b""), (0, b"", 0)
            for cell in _FILLED_CELL.finditer(archive.read(name)):
                lowest = max(lowest, (row := int(cell[2]), cell[1]))
                widest = max(widest, (len(cell[1]), cell[1], row))
            columns = sum((letter - 64) * 26**k for k, letter in enumerate(widest[1][::-1]))
            ends = {f"{lowest[1].decode()}{lowest[0]}", f"{widest[1].decode()}{widest[2]}"}
            check_memory(
                lowest[0] * (BYTES_PER_ROW + BYTES_PER_CELL * columns),
                f"A sheet with cells as far out as {' and '.join(sorted(ends))}",
                "Delete any stray cells, or save the table as CSV.",
            )
