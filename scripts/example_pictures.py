"""Run each page of docs/examples, and save its figures under the names of its pictures."""

import doctest
import re
from pathlib import Path

from matplotlib import pyplot as plt

plt.switch_backend("agg")
for page in sorted((Path(__file__).parents[1] / "docs" / "examples").glob("*.md")):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    if doctest.testfile(str(page), False, optionflags=flags, encoding="utf-8").failed:
        raise SystemExit(f"{page}: an example fails")
    names = re.findall(r"!\[.*\]\((.*)\)", page.read_text(encoding="utf-8"))
    for name, number in zip(names, plt.get_fignums(), strict=True):
        plt.figure(number).savefig(page.with_name(name), dpi=100, metadata={"Software": None})
    plt.close("all")
