"""`python -m mpnb` is the `mpnb` command."""

from mpnb.runner.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
