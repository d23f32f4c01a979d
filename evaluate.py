"""The same as `cortiscope evaluate`."""

import sys

from cortiscope.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
