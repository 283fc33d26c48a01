"""Time the engine on JAX's default device. On a CPU, everything runs on one core."""

import argparse
import os

import jax

from benchmarks.speed import paths, peers
from benchmarks.speed.problems import Effort
from benchmarks.timing import describe_machine, use_one_core

TABLES = {
    "peers": peers.beside_peers,
    "celerite2": peers.beside_celerite2,
    "first": peers.first_gradients,
    "settled": paths.settled_gain,
    "precisions": paths.precisions,
    "batches": paths.batches,
    "memory": paths.memory,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--length", type=int, default=100_000)
    parser.add_argument("--only", nargs="+", choices=TABLES, help="the tables to make")
    parser.add_argument("--quick", action="store_true", help="only check that the code runs")
    options = parser.parse_args()
    # The last table's processes must find room on a GPU beside this one.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    if jax.default_backend() == "cpu":
        use_one_core()
    effort = Effort(500, 1, True) if options.quick else Effort(options.length, 6, False)
    print(f"{describe_machine()}, {effort.length:,} points")
    for name in options.only or [name for name in TABLES if name != "celerite2"]:
        print(f"\n{name}: {TABLES[name].__doc__}\n")
        try:
            TABLES[name](effort)
        except ModuleNotFoundError as error:
            print(f"This table needs {error.name}: pip install '.[bench]'")


if __name__ == "__main__":
    main()
