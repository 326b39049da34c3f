"""``python -m jbarons``."""

import sys

from jbarons._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
