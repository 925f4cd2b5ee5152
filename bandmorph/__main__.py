"""`python -m bandmorph` is the `bandmorph` command."""

import sys

from bandmorph.cli import program

if __name__ == "__main__":
    sys.exit(program())
