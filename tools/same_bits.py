"""Compare the outputs of this checkout with those of a commit, bit for bit, on a spread of jobs.

python -m tools.same_bits COMMIT [JOB ...]
"""

import csv
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
ROUNDS = 120
_RUN = f"""
import sys
from testbed import job_spread
for name in sys.argv[1:] or job_spread.JOBS:
    if name != "private":  # its noise is new each time
        job_spread.run(name, {ROUNDS}, name)
"""


def outputs(folder: Path) -> dict[str, object]:
    """All that a run leaves, apart from times and pages."""
    found: dict[str, object] = {}
    for path in folder.rglob("*"):
        name = str(path.relative_to(folder))
        if path.name == "result.json":
            found |= {f"{name} {k}": v for k, v in json.loads(path.read_text()).items()}
            del found[f"{name} seconds"]
            found.pop(f"{name} timing", None)
        elif path.name == "history.csv":
            found[name] = [row | {"seconds": ""} for row in csv.DictReader(path.open())]
        elif path.name == "solution.npz":
            found |= {f"{name} {k}": v.tobytes() for k, v in np.load(path).items()}
        elif path.name == "model.json":  # key by key, as a later commit may know more of them
            model = json.loads(path.read_text())
            keys = {f"data.{k}": v for k, v in model.pop("data").items()} | model
            found |= {f"{name} {k}": v for k, v in keys.items()}
        elif path.name == "solution.csv":
            found[name] = path.read_text()
    return found


def main(commit: str, *names: str) -> int:
    with tempfile.TemporaryDirectory() as scratch:
        code, old, new = (Path(scratch, name) for name in ("code", "old", "new"))
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "fedsp"])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(code, filter="data")
        running = []
        for package, folder in ((code, old), (ROOT, new)):
            folder.mkdir()
            paths = os.pathsep.join([str(package), str(ROOT)])
            environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
            command = [sys.executable, "-c", _RUN, *names]
            running.append(subprocess.Popen(command, cwd=folder, env=environment))
        if any([process.wait(1800) for process in running]):  # noqa: C419, as both must end
            return 2
        jobs, differing = sorted(path.name for path in old.iterdir() if path.is_dir()), 0
        for job in jobs:
            before, after = outputs(old / job), outputs(new / job)
            if keys := [key for key in before if before[key] != after.get(key)]:
                differing += 1
                print(f"{job} differs in {', '.join(keys)}")
        print(f"{len(jobs) - differing} of {len(jobs)} jobs give the bits of {commit}")
        return int(differing > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
