"""`langevin` on the bundled flows' coefficients alone: held-out errors, each with its floor."""

import sys

import lyapdist as ld
from lyapdist.formats.loading import bundled_names

modes = int(sys.argv[1]) if len(sys.argv) > 1 else 10
print(f"{'flow':20} fit_q  covariance   limit  third moments")
for name in bundled_names():
    whole = ld.load_model(f"bundled:{name}")
    model = ld.model_from_coefficients(whole.coefficients[:, :modes], whole.times)
    for fit_q in (False, True):
        fitted = ld.stabilize(model, modes, modes, "langevin", fit_q=fit_q)
        scores = ld.simulate(model, fitted, ld.SimulationSettings(held_out=True)).scores
        covariance, third = (
            f"{scores[key]:.2f} ({scores[f'{key}_floor']:.2f})"
            for key in ("covariance_error", "third_moment_error")
        )
        limit = 1.5 * scores["covariance_error_floor"] + 0.02
        print(f"{name:20} {fit_q!s:6} {covariance}  {limit:.2f}   {third}")
