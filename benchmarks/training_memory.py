"""The peak private memory of a training run, on Linux.

    python benchmarks/training_memory.py experiment=small data.root=DIR

The arguments are those of ``train.py``. Pages of mapped files do not count, since the system can
take them back.
"""

import re
import subprocess
import sys
import time
from pathlib import Path


def main() -> None:
    run, peak = subprocess.Popen([sys.executable, "-m", "vlbr_torch.training", *sys.argv[1:]]), 0
    while run.poll() is None:
        if memory := re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{run.pid}/status").read_text()):
            peak = max(peak, int(memory[1]))
        time.sleep(0.05)
    print(f"Peak private memory: {peak / 1024:.0f} MB")
    sys.exit(run.returncode)


if __name__ == "__main__":
    main()
