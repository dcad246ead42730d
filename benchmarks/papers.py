"""The experiments of the five papers, with `auto` beside them: their tables and main figures."""

import argparse
import logging
import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the commands do

from benchmarks.experiments import barycenters, claims, decoupled, paus, proxskip, svogs
from benchmarks.experiments.common import Bench

PAPERS = {
    module.__name__.split(".")[1]: module
    for module in (claims, svogs, proxskip, paus, decoupled, barycenters)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    files = "a folder with a9a, w8a, housing.csv and notmnist-b/*.png"
    parser.add_argument("--data", type=Path, required=True, help=files)
    parser.add_argument("--only", nargs="+", choices=PAPERS, default=list(PAPERS))
    parser.add_argument("--out", type=Path, default=Path("figures"), help="for the figures")
    parser.add_argument("--more", action="store_true", help="also run the slower instances")
    parser.add_argument("--retune", action="store_true", help="also tune the recorded settings")
    arguments = parser.parse_args()
    logging.getLogger("fedsp").setLevel(logging.ERROR)
    arguments.out.mkdir(parents=True, exist_ok=True)
    bench = Bench(arguments.data, arguments.out, arguments.retune)
    for name in arguments.only:
        paper = PAPERS[name]
        print(f"{name}: {paper.__doc__}")
        paper.run(bench)
        if arguments.more and hasattr(paper, "run_more"):
            paper.run_more(bench)


if __name__ == "__main__":
    main()
