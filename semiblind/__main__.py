"""`python -m semiblind`."""

import sys

from semiblind.cli import main

if __name__ == "__main__":
    sys.exit(main())
