"""From a file to velocity, positions and times."""
