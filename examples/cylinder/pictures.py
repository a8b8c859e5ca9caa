"""Draw the study's stable model of two modes, and write a run of it for ParaView."""

import lyapdist as ld

results = ld.open_results("study.zarr")
model = results.lyapdist.select(stabilizer="max_xi", n_modes=2, n_basis=16).lyapdist.reduced_model()

ld.plot_vorticity(model).savefig("wake.png", dpi=130)
ld.plot_modes(model, modes=[1, 2]).savefig("modes.png", dpi=130)

run = ld.integrate(model, model.data.coefficients[0], model.data.times[:30])
ld.export_fields(model, run, "run.pvd")
print("Wrote wake.png, modes.png and run.pvd.")
