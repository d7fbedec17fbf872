"""The manual as a site: sphinx-build -W docs build/site"""

import re
from typing import Any

import chebgpu

project, release = "chebgpu", chebgpu.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
html_theme, html_show_copyright = "furo", False
default_role, myst_heading_anchors = "code", 3
templates_path = exclude_patterns = ["templates"]
autodoc_typehints, autodoc_member_order, autodoc_inherit_docstrings = "none", "groupwise", False
autosummary_filename_map = {f"chebgpu.{name}": f"chebgpu.{name}-class" for name in chebgpu.__all__ if name[0].isupper()}
napoleon_use_ivar = True
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": "",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
}

_MARKUP = re.compile(r"(`[^`]*`|^:.+?:(?= |$))|([|*]|(?<=\w)_\b)")


def _as_plain_text(app: Any, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """Docstrings are written for help(): bars, stars and final underscores in them are no markup."""
    lines[:] = [_MARKUP.sub(lambda found: found[1] or "\\" + found[2], line) for line in lines]


def _is_foreign(app: Any, what: str, name: str, item: Any, skip: bool, options: Any) -> bool | None:
    """Members inherited from other libraries are in their manuals."""
    module = getattr(getattr(item, "fget", item), "__module__", None) or ""
    is_code = callable(item) or isinstance(item, property)
    return True if is_code and not module.startswith("chebgpu") else None


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _as_plain_text, priority=600)
    app.connect("autodoc-skip-member", _is_foreign)
