"""Sphinx's settings for `make docs`."""

import inspect
import pkgutil
import re

from sphinx.domains.python import PythonDomain

import rsqp

project = "rsqp"
release = rsqp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_heading_anchors = 3
default_role = "code"  # the docstrings mark code as Markdown does
highlight_language = "text"

html_theme = "furo"
html_title = f"rsqp {release}"
html_show_copyright = False
html_show_search_summary = False  # a page that is opened as a file cannot fetch the others
html_static_path = ["_static"]
html_css_files = ["manual.css"]

autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
add_module_names = False
toc_object_entries_show_parents = "hide"
python_maximum_signature_line_length = 88

SHORT_FORMS = {
    r"[~\w.]*ndarray\[tuple\[[~\w.]*Any, \.\.\.\], [~\w.]*dtype\[[~\w.]*Any\]\]": "Array",
    r"[~\w.]*(_Buffer|_SupportsArray)\b.*?_NestedSequence\[[^\]]*bytes[^\]]*\]": "ArrayLike",
    r"<[^<>]*(<lambda>)?>|array\(\[\], [^)]*\)|NOTHING": "...",
}


def _comment_on(name):
    """A field is explained by the comment at the end of its line."""
    path, _, field = name.rpartition(".")
    owner = pkgutil.resolve_name(path)
    if not inspect.isclass(owner):
        return None
    found = re.search(rf"^    {field}\b.*  # (.*)$", inspect.getsource(owner), re.MULTILINE)
    return found and found[1]


def _as_restructured_text(app, what, name, value, options, lines):
    if what in ("attribute", "property") and (comment := _comment_on(name)):
        lines[:] = [comment, ""]
    for number, line in enumerate(lines):
        line = re.sub(r"\[(\w+)\]\(#\w+\)", r":class:`\1`", line)
        lines[number] = re.sub(r"`[^`]*`|([|*])", _escaped, line)


def _escaped(found):
    return "\\" + found[1] if found[1] else found[0]


def _shortened(signature):
    """Autodoc spells out type aliases, and shows a default as its repr."""
    for pattern, short in SHORT_FORMS.items():
        signature = re.sub(pattern, short, signature)
    return signature


class _WithShortSignature:
    def run(self):
        self.arguments = [_shortened(argument) for argument in self.arguments]
        if "type" in self.options:
            self.options["type"] = _shortened(self.options["type"])
        return super().run()


def setup(app):
    app.connect("autodoc-process-docstring", _as_restructured_text)
    for name in ("class", "function", "method", "attribute", "property", "data"):
        directive = type(name, (_WithShortSignature, PythonDomain.directives[name]), {})
        app.add_directive_to_domain("py", name, directive, override=True)
