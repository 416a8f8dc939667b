"""Speed and memory, beside RTK. Run `python -m benchmarks`."""
