"""A MkDocs hook that lays the site out as the repository is, so that one link serves in both."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
# A browser would download these files, so each folder becomes a page that shows them.
SHOWN = {"workflows": "Shipped workflows", "configs": "Execution profiles"}
LANGUAGES = {".yaml": "yaml", ".sh": "sh", ".sbatch": "sh"}
_SHOWN_LINK = re.compile(rf"\]\(((?:\.\./)*(?:{'|'.join(SHOWN)}))/?(?:([\w-]+)({'|'.join(LANGUAGES)}))?\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The theme's files, those of docs/, and those outside it that the pages link to."""
    theme = [file for file in files if file.src_dir != config.docs_dir]
    ours = [f"docs/{file.src_uri}" for file in files if file.src_dir == config.docs_dir]
    ours += ["README.md", "LICENSE", "CITATION.cff", "configs/workflow.schema.json"]
    return Files(
        theme
        + [File(name, str(ROOT), config.site_dir, False) for name in ours if (ROOT / name).exists()]
        + [File.generated(config, f"{folder}/index.md", content=_page_of(folder)) for folder in SHOWN]
    )


def on_page_markdown(markdown: str, **_: object) -> str:
    """Send a link to a shown file to its place on its folder's page."""
    return _SHOWN_LINK.sub(
        lambda to: f"]({to[1]}/index.md{f'#{to[2]}{to[3][1:]}' if to[2] else ''})", markdown
    )


def on_page_content(html: str, page: Page, **_: object) -> str:
    """A docstring names a page by its path, which becomes a link."""
    if page.file.src_uri != "docs/reference/python.md":
        return html
    return re.sub(r"docs/(\w+)\.md", lambda to: f'<a href="../{to[1]}.html">{to[1].capitalize()}</a>', html)


def _page_of(folder: str) -> str:
    return f"# {SHOWN[folder]}\n\nThese are the files in the repository's folder `{folder}/`.\n" + "".join(
        f"\n## {file.name}\n\n```{LANGUAGES[file.suffix]}\n{file.read_text('utf-8')}```\n"
        for file in sorted((ROOT / folder).iterdir())
        if file.suffix in LANGUAGES
    )
