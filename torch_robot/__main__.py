"""`python -m torch_robot`, which is how torchrun starts the command line."""

import sys

from torch_robot.cli import main

if __name__ == "__main__":
    sys.exit(main())
