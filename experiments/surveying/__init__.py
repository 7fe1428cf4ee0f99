"""The parts of `survey.py`. They use only the package's public names, so any version will do."""

import sys
from pathlib import Path

EXPERIMENTS = Path(__file__).resolve().parents[1]
sys.path.append(str(EXPERIMENTS.parent / "tests"))  # for the truths that the tests have
