"""A cavity step at 88² against its matrix products alone. Target: a ratio of at most 3."""

import sys
from functools import partial

import numpy as np
from solvers_timing import best_times
from threadpoolctl import threadpool_limits

from lyapdist.flows.cavity import Cavity

STEPS, ROUNDS, TARGET = 200, 15, 3.0


def main() -> int:
    cavity = Cavity(30_000, 88, 0.00625)
    cavity.advance(400)
    psi = cavity.state()["psi"]

    def products(steps: int) -> None:
        for _ in range(steps):
            np.matmul(cavity._to_grid_x, psi, out=cavity._half_way)
            np.matmul(cavity._half_way, cavity._to_grid_y, out=cavity._slopes)
            np.matmul(cavity._from_grid_x[0], cavity._stresses[0], out=cavity._half_back[0])
            np.matmul(cavity._from_grid_x[1:], cavity._stresses[1], out=cavity._half_back[1:])
            np.matmul(cavity._half_back, cavity._from_grid_y, out=cavity._loads)

    jobs = {"step": partial(cavity.advance, STEPS), "products": partial(products, STEPS)}
    step, alone = (seconds / STEPS for seconds in best_times(jobs, ROUNDS).values())
    print(f"step {step * 1e3:.3f} ms, its matrix products {alone * 1e3:.3f} ms")
    print(f"ratio {step / alone:.2f} (target: at most {TARGET:g})")
    return int(step / alone > TARGET)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
