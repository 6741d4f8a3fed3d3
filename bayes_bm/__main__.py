"""``python -m bayes_bm`` is the ``bayes-bm`` command."""

import sys

from bayes_bm.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
