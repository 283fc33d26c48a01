import re
from pathlib import Path

import ssmjax
import ssmjax.plot


def test_the_api_page_lists_every_public_name_once():
    page = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
    public = [f"{module.__name__}.{name}" for module in (ssmjax, ssmjax.plot) for name in module.__all__]
    assert sorted(re.findall(r"^::: (\S+)", page, re.MULTILINE)) == sorted(public)
