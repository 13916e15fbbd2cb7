import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from tests.live.running import wait_for
from tests.support import ROOT


def shipped_site(folder, service, port):
    """deploy/nginx.conf on loopback, with the certificate in that folder."""
    site = (ROOT / "deploy/nginx.conf").read_text().replace("/etc/streamdido", str(folder))
    site = site.replace("http://127.0.0.1:8300", service.url)
    return site.replace("listen 443", f"listen 127.0.0.1:{port}")


@contextmanager
def nginx(folder, site):
    program = shutil.which("nginx", path=f"{os.defpath}:/usr/sbin")
    if not program and not os.environ.get("CI"):
        pytest.skip("no nginx: install it to test a proxy")
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    scratch = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; error_log stderr; events {{}}"
        f"http {{ access_log off; {scratch}\n{site} }}"
    )
    with subprocess.Popen([program, "-e", "stderr", "-c", folder / "nginx.conf"]) as process:
        try:
            wait_for((folder / "pid").exists)
            yield
        finally:
            process.terminate()
