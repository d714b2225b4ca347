"""What format 4 changed in: trends."""

from typing import Any

from bayesjax.results.encoding import Record


def migrate(kind: str, contents: dict[str, Any], records: list[Record]) -> None:
    """Change the contents, of which `records` lists every record, in place."""
