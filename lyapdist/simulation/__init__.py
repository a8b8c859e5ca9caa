"""Running a reduced model, and scoring it against its data."""
