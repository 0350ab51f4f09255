"""``python -m fairalloc``."""

import sys

from fairalloc.cli import main

sys.exit(main())
