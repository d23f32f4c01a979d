"""The same as `cortiscope train`."""

import sys

from cortiscope.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
