"""Draw the study's stable model of two modes, and write a run of it for ParaView."""

import lyapdist as ld

results = ld.open_results("study.zarr")
case = results.lyapdist.select(stabilizer="max_xi", n_modes=2, n_basis=16)
model, reduced = results.lyapdist.flow_model("wake"), case.lyapdist.reduced_model()

ld.plot_vorticity(model, reduced).savefig("wake.png", dpi=130)
ld.plot_modes(model, reduced, [1, 2]).savefig("modes.png", dpi=130)

start = model.coefficients[0] @ reduced.transform
run = ld.integrate(reduced, start, model.times[:30])
ld.export_fields(model, run, "run.pvd", reduced)
print("Wrote wake.png, modes.png and run.pvd.")
