"""`python -m bayesjax`."""

import sys

from bayesjax.cli import main

sys.exit(main())
