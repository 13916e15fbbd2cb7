from jupyter_client.manager import run_kernel

from tests.support import ROOT

CELL = """
import time
from streamdido import progress
progress._QUIET_SECONDS = 0
for what in ("Reading", "Evaluating"):
    for _ in progress.tracked(range(60), 60, what):
        time.sleep(0.005)
"""


def test_each_cell_of_a_notebook_gets_one_bar(monkeypatch, tmp_path):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    with run_kernel(cwd=ROOT) as kernel:
        for _ in range(2):
            messages = []
            kernel.execute_interactive(CELL, output_hook=messages.append, timeout=60)
            first, *rest = (m for m in messages if m["msg_type"] not in ("status", "execute_input"))
            assert first["msg_type"] == "display_data"
            assert "<progress" in first["content"]["data"]["text/html"]
            assert {m["msg_type"] for m in rest} == {"update_display_data"}
            shown = [m["content"]["data"]["text/plain"] for m in rest]
            assert any(text.startswith("Evaluating: ") for text in shown)
            assert shown[-1] == ""
