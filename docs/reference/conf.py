"""Sphinx's settings for the API reference."""

import enum
import re

project = "jbarons"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
default_role = "py:obj"  # So `name` in a docstring links to it.
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # Spelled out, optax's aliases fill the page.
napoleon_use_ivar = True
html_theme_options = {"description": "Hard convex constraints for optax, without projections"}
html_sidebars = {"**": ["about.html", "searchfield.html", "localtoc.html"]}
toc_object_entries_show_parents = "hide"


def choose_members(app, what, name, member, skip, options):
    """Shows each status. A NamedTuple's fields are described in its own docstring."""
    if isinstance(member, enum.Enum):
        return False
    return (member.__doc__ or "").startswith("Alias for field number") or None


def escape_formulas(app, what, name, member, options, lines):
    """Outside code, bars and stars are mathematics, as in |x| and x*, and not markup."""
    for k, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...", "*")):
            lines[k] = re.sub(r"(`+[^`]*`+)|[|*]", lambda found: found[1] or "\\" + found[0], line)


def setup(app):
    app.connect("autodoc-skip-member", choose_members)
    app.connect("autodoc-process-docstring", escape_formulas, priority=400)  # Before napoleon.
