"""From a built-in flow or from snapshots to a flow model, by way of the cache."""
