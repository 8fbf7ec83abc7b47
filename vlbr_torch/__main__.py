"""``python -m vlbr_torch`` is ``vlbr``."""

import sys

from vlbr_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
