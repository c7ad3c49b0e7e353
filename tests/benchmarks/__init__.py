"""Speed and memory, measured against peers in one run. docs/benchmarks.md has the results."""
