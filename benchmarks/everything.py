"""Run the benchmarks one after another, and keep what they print in a new file under runs/."""

import argparse
import os
import platform
import subprocess
import sys
import time
from datetime import datetime
from pathlib import Path

# The other files are parts of these, or run in the peers' environment.
SCRIPTS = {
    path.stem: path
    for path in sorted(Path(__file__).parent.glob("*.py"))
    if "\n    run_parts(" in path.read_text("utf-8")
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(SCRIPTS)}")
    names = parser.parse_args().names or list(SCRIPTS)
    if unknown := set(names) - SCRIPTS.keys():
        parser.error(f"There is no benchmark {min(unknown)}. Choose from: {', '.join(SCRIPTS)}.")
    record = Path("runs", f"benchmarks_{datetime.now():%Y-%m-%d_%H-%M-%S}.txt")
    record.parent.mkdir(exist_ok=True)

    def log(line):
        print(line, flush=True)
        with record.open("a", encoding="utf-8") as file:
            print(line, file=file)

    log(f"{os.cpu_count()} cores, {platform.platform()}, Python {platform.python_version()}")
    failed = []
    for name in names:
        began, command = time.monotonic(), [sys.executable, "-u", SCRIPTS[name]]
        log(f"\n## {name}")
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as script:
            for line in script.stdout:
                log(line.rstrip())
        seconds = time.monotonic() - began
        if script.returncode:
            failed.append(name)
        log(f"(failed after {seconds:.0f} s)" if script.returncode else f"({seconds:.0f} s)")
    print(f"\nFigures: {record}")
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
