"""A MkDocs hook: the README is the site's first page, and the changelog its last."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, page in PAGES.items():
        text = re.sub(r"\[([^]]*)\]\(([^)]*)\)", _on_the_site, (ROOT / source).read_text(encoding="utf-8"))
        files.append(File.generated(config, page, content=text))
    return files


def _on_the_site(link: re.Match[str]) -> str:
    """A link from the repository's top. One to a file that is no page, such as the license, becomes plain text."""
    label, target = link.groups()
    if target.startswith(("docs/", "https://", "#")) or target in PAGES:
        return f"[{label}]({PAGES.get(target, target.removeprefix('docs/'))})"
    return label
