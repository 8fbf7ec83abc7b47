"""The same as `vlbr decode`: python decode.py IN OUT"""

import sys

from vlbr_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["decode", *sys.argv[1:]]))
