"""`python -m p2padmm`."""

import sys

from p2padmm.cli.main import main

sys.exit(main())
