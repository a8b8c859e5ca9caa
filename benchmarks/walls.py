"""How `langevin` and the null models do on plane Couette flow, scored on the unseen half.

python benchmarks/walls.py [MODEL]
"""

import sys

import numpy as np

import lyapdist as ld
from lyapdist.galerkin.symmetry import Symmetry

SCORES = ("tke_error", "covariance_error", "third_moment_error", "spectrum_error")
RIVALS = (
    ("langevin", {}),
    ("langevin", {"memory": False}),
    ("langevin_null", {}),
    ("oscillator", {}),
)

model = ld.load_model(sys.argv[1] if sys.argv[1:] else "bundled:couette_re500")
print("n", "stabilizer", "status", *SCORES, sep="\t")
symmetry = Symmetry.of_modes(model.shift_angles)
whole_pairs = [n for n in range(1, 30) if symmetry.within(np.eye(model.n_modes, n))]
for wanted in (4, 9, 19):
    n = min(whole_pairs, key=lambda size: abs(size - wanted))
    for name, options in RIVALS:
        result = ld.stabilize(model, n, n, name, **options)
        scores = ld.simulate(model, result, ld.SimulationSettings(held_out=True)).scores
        label = name + " without memory" * bool(options)
        print(n, label, result.status, *(f"{scores[one]:.2f}" for one in SCORES), sep="\t")
    print(n, "floor", "", *(f"{scores[f'{one}_floor']:.2f}" for one in SCORES), sep="\t")
