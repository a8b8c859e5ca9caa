"""Studies: from a spec, through a cluster, to a store."""
