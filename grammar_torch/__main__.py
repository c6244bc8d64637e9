"""`python -m grammar_torch` is the `grammar-torch` command."""

import sys

from grammar_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
