"""How good a blend is, and what a further Reynolds number costs beside one fit.

python benchmarks/blends.py                   # three short mixing layers
python benchmarks/blends.py 6 a.npz b.npz c.npz   # n, and your own flows
"""

import sys
import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

import lyapdist as ld

TARGET = 0.1


def seconds(call):
    started = time.process_time()
    call()
    return time.process_time() - started


def main(arguments):
    if arguments:
        n = int(arguments[0])
        flows = [ld.load_model(path) for path in arguments[1:]]
    else:
        n = 8
        recipe = {"flow": "mixing_layer", "n_snapshots": 800, "modes": 60, "spatial_modes": True}
        flows = [ld.build_model(reynolds=one, **recipe) for one in (150, 200, 270)]
    print(ld.cross_validate(flows, n).to_dataframe().round(3).to_string())

    ends = [min(flows, key=lambda one: one.reynolds), max(flows, key=lambda one: one.reynolds)]
    fit = min(seconds(lambda one=one: ld.stabilize(replace(one), n, n, "langevin")) for one in ends)
    between = np.linspace(ends[0].reynolds, ends[1].reynolds, 11)[1:-1]
    further = np.median([seconds(lambda at=at: ld.interpolate(ends, at, n)) for at in between])
    print(
        f"\nOne fit takes {1000 * fit:.0f} ms, and a further Re {1000 * further:.0f} ms: "
        f"{further / fit:.3f} of it, against a target of {TARGET}."
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1:])
