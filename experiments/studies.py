"""Run the simulated studies at their default lengths, into results/<study>.

python experiments/studies.py [simulation light_detector cuore heating drift]
"""

import sys
import time

from torchdenoise.cli.main import main
from torchdenoise.simulation.scenarios import SCENARIOS

if __name__ == "__main__":
    for study in sys.argv[1:] or SCENARIOS:
        start = time.perf_counter()
        if status := main(["run", f"experiment={study}", "seed=9000", f"out=results/{study}", "overwrite=true"]):
            sys.exit(status)
        print(f"{study} took {time.perf_counter() - start:.0f} s\n", flush=True)
