"""`python -m jaxuq`."""

import sys

from jaxuq.cli.main import main

sys.exit(main())
