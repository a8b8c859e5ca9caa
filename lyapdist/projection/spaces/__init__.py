"""Inner products and derivatives on grids and meshes."""
