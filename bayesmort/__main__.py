from bayesmort.cli import main

raise SystemExit(main())
