"""Which code is running. The package imports this first, and nothing inside it imports the root."""

import time

VERSION = "0.4.0"
IMPORTED_AT = time.time()  # Source files that are newer may not be the code that runs.
