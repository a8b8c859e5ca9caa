"""Making flow models: two Navier–Stokes solvers, POD, DMD and Galerkin projection."""
