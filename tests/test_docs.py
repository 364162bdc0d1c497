"""Every example in the manual runs, and every relative link leads somewhere."""

import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path
from urllib.parse import unquote

import pytest

from support import pages

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *ROOT.glob("deploy/README.md")]


def name(page):
    return page.relative_to(ROOT).as_posix()


def read(page):
    return page.read_text(encoding="utf-8")


def run(page, folder):
    command = [sys.executable, pages.__file__, page]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)


def anchors(page):
    headings = re.findall(r"(?m)^#+ +(.*)$", pages.FENCE.sub("", read(page)))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", pages.FENCE.sub("", read(page)))
    for link in re.findall(r"\]\(([^)\s]+)", prose) + re.findall(r'(?:src|href)="([^"]+)"', prose):
        if re.match(r"[a-z]+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


@pytest.mark.parametrize("page", [p for p in PAGES if pages.examples(read(p))], ids=name)
def test_examples_run(page, tmp_path):
    result = run(page, tmp_path)
    assert result.returncode == 0, f"{result.stdout[-2000:]}\n{result.stderr[-6000:]}"


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    assert list(broken_links(page)) == []


def test_the_generated_reference_is_current():
    generated = runpy.run_path(ROOT / "docs" / "tools" / "reference.py")["pages"]()
    stale = [name(path) for path, text in generated.items() if read(path) != text]
    assert stale == [], "Run make reference."


def test_every_extra_is_described():
    extras = tomllib.loads(read(ROOT / "pyproject.toml"))["project"]["optional-dependencies"]
    described = read(ROOT / "docs" / "reference" / "README.md").partition("## Extras")[2]
    assert [extra for extra in extras if f"`{extra}`" not in described] == []


def test_blocks_share_a_namespace_and_a_folder(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nn = 6\n```\n"
        "```console\n$ cat > a.txt <<EOF\n7\nEOF\n$ cp a.txt \\\n  b.txt\nshown, not run\n```\n"
        "```text\n$ false\n```\n"
        "1. A step:\n   ```python\n   print(n * int(open('b.txt').read()))\n   ```\n"
    )
    assert run(page, tmp_path).stdout == "42\n"


@pytest.mark.parametrize("block", ["python\n1 / 0", "console\n$ false\n$ true"])
def test_a_failing_block_fails_its_page(block, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"# Title\n```{block}\n```\n")
    result = run(page, tmp_path)
    assert result.returncode and "page.md:3" in result.stderr


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `title`\n[a](#a-title) [b](page.md#gone) ![c](c.png) [d](https://d.org)")
    assert list(broken_links(page)) == ["page.md#gone", "c.png"]
