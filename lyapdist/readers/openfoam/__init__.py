"""OpenFOAM cases. VTK reads their meshes and fields."""
