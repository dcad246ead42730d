"""What tests, benchmarks and tools share: problems with known answers, links and processes."""

import os
from pathlib import Path

# So that the processes which they start find it too
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [os.getenv("PYTHONPATH"), str(Path(__file__).resolve().parents[1])])
)
