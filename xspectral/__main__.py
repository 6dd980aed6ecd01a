"""``python -m xspectral``."""

import sys

from xspectral.cli import main

if __name__ == "__main__":
    sys.exit(main())
