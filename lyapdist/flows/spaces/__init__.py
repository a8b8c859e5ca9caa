"""Inner products and derivatives, on grids, on meshes or from a user's operators."""
