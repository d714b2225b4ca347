"""How a dataclass marks a field for the files that hold it."""

# The metadata of a stored field which follows from the others, so that a study's settings omit it.
DERIVED = {"derived": True}
# Of one that stays out of files, and has its default when loaded.
NOT_STORED = {"stored": False}
