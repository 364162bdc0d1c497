"""What MkDocs needs to build a site from pages that are written to be read on a git host."""

import posixpath
import re
from pathlib import Path


def on_config(config):
    """Take the menu from the front page: a section for each heading, a page for each table row."""
    front = (Path(config.docs_dir) / "README.md").read_text(encoding="utf-8")
    config.nav = [{"Home": "README.md"}]
    for section in front.split("\n## ")[1:]:
        pages = re.findall(r"(?m)^\| \[([^]]+)\]\(([\w/-]+\.md)\)", section)
        if pages:
            config.nav.append({section.partition("\n")[0]: [{t: path} for t, path in pages]})


def on_page_markdown(markdown, page, config, files):
    """Turn a link to a file of the repository that is not on the site into that file's path."""

    def replace(link):
        path = posixpath.normpath(f"{posixpath.dirname(page.file.src_uri) or '.'}/{link[2]}")
        if not path.startswith("../") or not (Path(config.docs_dir) / path).exists():
            return link[0]
        path = path.removeprefix("../")
        if link[1].strip("`/") == path:
            return f"`{path}`"
        return f"{link[1]} (`{path}` in the repository)"

    return re.sub(r"\[([^]]+)\]\((\.\./[^)#]+)[^)]*\)", replace, markdown)
