"""From velocity fields to modes, and from modes to a Galerkin system."""
