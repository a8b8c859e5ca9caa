"""How long `--help`, the demo and the report take.

    python benchmarks/framework_commands.py [STORE]

STORE is a large store to report on, such as the flagship's from `make findings`.
"""

import os
import subprocess
import sys
import tempfile
import time

from framework_tools import dispatch, measure

from lyapdist.cli import main as command_line


def command(*arguments):
    command_line(list(arguments), standalone_mode=False)


def main():
    def show_help():
        started = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "lyapdist", "--help"], check=True, capture_output=True
        )
        return time.perf_counter() - started

    print(f"--help: {min(show_help() for _ in range(5)):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder  # nothing is compiled yet, as after an install
        demo = measure(command, "demo", "--out", f"{folder}/demo.zarr")
        print(f"demo, with compilation and its report: {demo['wall']:.0f} s")
        for store in sys.argv[1:]:
            report = measure(command, "report", store, "--out", f"{folder}/report.html")
            print(f"report on {store}: {report['wall']:.1f} s, peak {report['peak']:.0f} MB")


if __name__ == "__main__":
    dispatch(globals(), main)
