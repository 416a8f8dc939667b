"""Prints a Markdown table for each benchmark named, or for all."""

import sys
from importlib import import_module

NAMES = (
    "reference",
    "baseline",
    "latency",
    "ingest",
    "slow_paths",
    "scaling",
    "long_scans",
    "micro_ct",
    "viewer",
    "refinement",
    "soak",
    "in_plane",
    "helical",
    "ray_engine",
    "sharpness",
    "accuracy",
    "geometries",
    "helical_accuracy",
    "paper",
    "rtk_geometry",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"there is no benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}")
for name in sys.argv[1:] or NAMES:
    print(f"\n## {name}\n", flush=True)
    import_module(f"benchmarks.{name}").run()
