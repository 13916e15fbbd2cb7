"""The paper's case study (section 7): select, download, window, evaluate and report.

    python scripts/case_study.py OUTPUT_FOLDER [--jobs N] [--simulated CASES]

It takes the VitalDB cases with all eight signals, and writes case-study.json and case-study.html.
--simulated rehearses it against a loopback copy of the API, with a cache of its own.
"""

import argparse
import contextlib
import os
import sys
import tempfile
from pathlib import Path

from streamdido.cli import main as streamdido


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--jobs", default=str(os.cpu_count()))
    parser.add_argument("--splits", default="100")
    parser.add_argument("--simulated", type=int, metavar="CASES")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        if arguments.simulated:
            from loopback_vitaldb import Server, dataset

            server = stack.enter_context(Server(dataset(arguments.simulated, hours=2)))
            os.environ["STREAMDIDO_VITALDB_URL"] = server.url
            os.environ["STREAMDIDO_CACHE_DIR"] = stack.enter_context(tempfile.TemporaryDirectory())
        command = ["evaluate", "--cohort", "paper", "--pipeline", "paper"]
        command += ["--jobs", arguments.jobs, "--splits", arguments.splits]
        command += ["--out", str(arguments.folder / "case-study.json")]
        command += ["--report", str(arguments.folder / "case-study.html")]
        sys.argv[1:] = command
        streamdido()


if __name__ == "__main__":
    main()
