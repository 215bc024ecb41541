"""`python -m pyoed`."""

import sys

from pyoed.cli import main

sys.exit(main())
