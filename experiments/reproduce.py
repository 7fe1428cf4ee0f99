"""Reproduces all five papers: `python experiments/reproduce.py [--quick] [--out FOLDER]`."""

import subprocess
import sys
from pathlib import Path

for script in sorted(Path(__file__).parent.glob("paper_*.py")):
    print(f"\n===== {script.name} =====", flush=True)
    subprocess.run([sys.executable, script, *sys.argv[1:]], check=True)
