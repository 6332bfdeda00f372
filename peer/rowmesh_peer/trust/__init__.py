"""Who belongs to a cluster, and how each member proves it."""
