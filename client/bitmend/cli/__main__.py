from bitmend.cli import main

raise SystemExit(main())
