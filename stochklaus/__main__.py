"""Runs the command line as ``python -m stochklaus``."""

import sys

from stochklaus._cli import main

if __name__ == "__main__":
    sys.exit(main())
