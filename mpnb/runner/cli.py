"""The `mpnb` command line."""

import argparse
import sys

from mpnb.runner.catalogue import bundled, find
from mpnb.runner.refresh import refresh


def main() -> int:
    parser = argparse.ArgumentParser(prog="mpnb")
    parser.add_argument("command", choices=["refresh"])
    parser.add_argument("notebooks", nargs="*")
    status = 0
    for path in [find(name) for name in parser.parse_args().notebooks] or bundled():
        try:
            print(f"{path.stem}: {'updated' if refresh(path) else 'unchanged'}")
        except ValueError as error:
            print(f"mpnb: {error}", file=sys.stderr)
            status = 1
    return status
