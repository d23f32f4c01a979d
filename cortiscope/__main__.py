"""`python -m cortiscope`, for when the command itself is not on the path."""

import sys

from cortiscope.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
