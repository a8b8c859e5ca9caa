"""From users' velocity snapshots to a model."""
