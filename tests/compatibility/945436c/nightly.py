"""The nightly job for spark-submit. It takes the arguments of ``fairalloc run``."""

import sys

from fairalloc.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
