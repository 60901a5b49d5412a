"""Prints the table of docs/benchmarks.md, or the named parts of it."""

import importlib
import logging
import os
import sys

PARTS = ("adjoint_peer", "nlp_peers", "costs", "scaling", "bandwidth")


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"unknown part {min(unknown)}; choose from {', '.join(PARTS)}")
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    logging.getLogger("wolbfem").setLevel(logging.ERROR)  # long steps are tried on purpose
    print("| work | result | behind it |\n|---|---|---|")
    for part in sys.argv[1:] or PARTS:
        for row in importlib.import_module(f"benchmarks.{part}").rows():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
