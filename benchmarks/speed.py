"""First calls, runs to a `gtol`, and memory, beside the peers. Keep the machine otherwise idle.

python benchmarks/speed.py
"""

import argparse

import jax
from races import eager, many_unknowns, table1

PARTS = {
    "table1": table1.main,
    "eager": eager.main,
    "compiling": eager.compiling,
    "large": many_unknowns.main,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", action="append", choices=PARTS, help="run just this part")
    chosen = parser.parse_args().only or PARTS
    jax.config.update("jax_enable_x64", True)
    print(f"jax {jax.__version__} on {jax.default_backend()}")
    for name in chosen:
        PARTS[name]()  # type: ignore[operator]
        jax.clear_caches()
