"""`python -m lambert_hpc` is the `lambert-hpc` command."""

from lambert_hpc.cli.main import main

raise SystemExit(main())
