import os
import subprocess
import sys
import zipfile

from tests.support import ROOT


def test_the_wheel_works_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        names = set(wheel.namelist())
    package = ROOT / "streamdido"
    resources = [*package.glob("live/web/page/*"), *package.glob("*/*.html"), package / "py.typed"]
    assert {path.relative_to(ROOT).as_posix() for path in resources} <= names
    done = subprocess.run(
        [sys.executable, "-m", "streamdido", "demo", "--pipeline", "bedside"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        check=True,
    )
    assert b"Summary of 3 case(s), pipeline bedside" in done.stdout
