"""The same as `vlbr encode`: python encode.py IN OUT"""

import sys

from vlbr_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["encode", *sys.argv[1:]]))
