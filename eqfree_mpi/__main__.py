"""`python -m eqfree_mpi` is `eqfree`."""

import sys

from eqfree_mpi.cli.main import main

sys.exit(main())
