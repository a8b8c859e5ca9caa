"""A cavity step at 88² against its matrix products alone. Target: a ratio of at most 3."""

import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

from lyapdist.flows.cavity import Cavity

STEPS, ROUNDS, TARGET = 200, 15, 3.0


def main() -> int:
    cavity = Cavity(30_000, 88, 0.00625)
    cavity.advance(400)
    psi = cavity.state()["psi"]

    def products(steps: int) -> None:
        for _ in range(steps):
            cavity.transform_to_grid(psi)
            cavity.transform_from_grid()

    seconds = np.empty((ROUNDS, 2))
    for row in seconds:
        for column, work in enumerate((cavity.advance, products)):
            start = time.process_time()
            work(STEPS)
            row[column] = (time.process_time() - start) / STEPS
    step, alone = seconds.min(axis=0)
    print(f"step {step * 1e3:.3f} ms, its matrix products {alone * 1e3:.3f} ms")
    print(f"ratio {step / alone:.2f} (target: at most {TARGET:g})")
    return int(step / alone > TARGET)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
