"""Forecast OpenFOAM's own lift from one pressure probe in the wake, and draw it."""

from pathlib import Path

import numpy as np

import lyapdist as ld

flow = ld.open_results("study.zarr").lyapdist.flow_model("wake")
times = flow.times

# OpenFOAM wrote both at every time step. Signals are at the times of the snapshots.
path = Path("case/postProcessing/forces/0/coefficient.dat")
names = next(line for line in path.read_text().splitlines() if line.startswith("# Time")).split()
forces = np.loadtxt(path)
lift = np.interp(times, forces[:, 0], forces[:, names[1:].index("Cl")])
probe = np.interp(times, *np.loadtxt("case/postProcessing/probe/0/p").T)
# A real sensor has noise. Without any, the bands of this periodic flow are too narrow to see.
probe += 0.1 * probe.std() * np.random.default_rng(0).normal(size=len(times))

model = ld.stabilize(ld.with_signals(flow, lift=lift, probe=probe), 4, 4, "langevin")
now = len(times) - 40  # in the half of the data that the fit has not seen
members = ld.forecast(model, {"probe": probe[: now + 1]}, times[now : now + 33], of="lift")
ld.plot_forecast(members, model).savefig("lift.png", dpi=130)

error = np.std(members.mean("member").values - lift[now : now + 33]) / lift.std()
print(f"Wrote lift.png. The forecast's error is {error:.1%} of the lift's rms.")
