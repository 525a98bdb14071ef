"""`python -m nlm_stream` is the command `nlm-stream`."""

import sys

from nlm_stream.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
