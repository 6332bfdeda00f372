"""`rowmesh fit` and `rowmesh describe`. They differ only in their options, and run in `shared`."""
