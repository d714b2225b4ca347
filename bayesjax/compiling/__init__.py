"""Private: compiler options and stored programs, which is all that leans on XLA's internals."""
