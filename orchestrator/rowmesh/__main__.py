"""`python -m rowmesh` is the `rowmesh` command."""

from rowmesh.cli import main

raise SystemExit(main())
