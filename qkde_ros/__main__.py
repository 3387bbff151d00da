"""`python -m qkde_ros` is the `qkde` command."""

import sys

from qkde_ros.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
