"""MkDocs hooks that let the same Markdown serve GitHub and the site."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
ROOT_PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}


def _relink(link: re.Match) -> str:
    """A link from the repository's root, as one from docs/. If the site lacks the page, its bare text."""
    text, path = link.groups()
    if path.startswith(("docs/", "https:", "#")) or path in ROOT_PAGES:
        return f"[{text}]({ROOT_PAGES.get(path, path.removeprefix('docs/'))})"
    return text


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, page in ROOT_PAGES.items():
        content = re.sub(r"\[([^\]]+)\]\(([^)]+)\)", _relink, (ROOT / name).read_text(encoding="utf-8"))
        files.append(File.generated(config, page, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """GitHub leaves backslashes alone only in a `math` fence, which the site spells with dollars."""
    return re.sub(r"^```math\n(.*?)^```", r"$$\n\1$$", markdown, flags=re.DOTALL | re.MULTILINE)


def _mathml(equation: re.Match) -> str:
    tag, latex = equation.groups()
    mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
    # The converter sets \sim as a tilde, and leaves no space after a function's name.
    mathml = re.sub(r"<m[io]>(~|&#x0007E;)</m[io]>", "<mo>&sim;</mo>", mathml)
    return re.sub(r"<mi>(log|exp|sin|cos)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)


def on_page_content(content: str, **_: Any) -> str:
    """Equations become MathML, which a browser draws with no script and no network."""
    return re.sub(r'<(div|span) class="arithmatex">\\.(.*?)\\.</\1>', _mathml, content, flags=re.DOTALL)
