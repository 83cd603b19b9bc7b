"""Runs the benchmarks, as root, from the project's root: python -m benchmarks [--runs N] [NAME...]"""

import argparse
import os
import platform
import subprocess
import sys

from benchmarks import dynamic_paths, full_table, growth, liveness, policies, race, routers, scaling

BENCHMARKS = {
    "full-table": full_table.full_table,
    "race": race.race,
    "feeds": race.feeds,
    "path-change": policies.path_change,
    "candidate-paths": policies.candidate_paths,
    "failover": liveness.failover,
    "false-alarms": liveness.false_alarms,
    "queries": growth.queries,
    "scaling": scaling.scaling,
    "churn": growth.churn,
    "replay": growth.replay,
    "dynamic-paths": dynamic_paths.dynamic_paths,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=3, help="how often each race is run (3)")
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
arguments = parser.parse_args()
if unknown := set(arguments.names) - BENCHMARKS.keys():
    parser.error(f"no such benchmark: {', '.join(unknown)}")
if os.geteuid():
    sys.exit("The benchmarks make network namespaces, which needs root.")
if not routers.COMPILED.exists():
    sys.exit("The benchmarks also measure the compiled build: run `make compiled` first.")

sys.stdout.reconfigure(line_buffering=True)
peers = subprocess.run(["dpkg-query", "-W", "bird2", "frr"], capture_output=True, text=True).stdout.split()
print(f"{os.cpu_count()} cores, Linux {platform.release()}, Python {platform.python_version()},", *peers)
for name in arguments.names or BENCHMARKS:
    BENCHMARKS[name](arguments.runs)
