import sys

from distcomp.cli import main

sys.exit(main())
