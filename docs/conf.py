"""The site: `sphinx-build -W docs build/site`. Neither its build nor its pages need a network."""

import re
from pathlib import Path

import matplotlib
from docutils import nodes
from pygments.lexers import BashLexer
from sphinx import addnodes

import fasttem

README = Path(__file__).parent.parent / "README.md"

project = "fasttem"
release = fasttem.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["gallery", "_templates"]
templates_path = ["_templates"]
default_role = "code"
myst_heading_anchors = 3

autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"fasttem {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["_static"]
html_css_files = ["site.css"]


def wide_figures(gallery_conf, script):
    matplotlib.rcParams["figure.figsize"] = 8, 4.5


sphinx_gallery_conf = {
    "examples_dirs": "gallery",
    "gallery_dirs": "_gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "reset_modules": ("matplotlib", wide_figures),
    "run_stale_examples": True,  # They are tests too, and the library may have changed.
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 60,
    "show_signature": False,
}
suppress_warnings = ["config.cache"]  # The function above cannot be pickled.


def relink(app, page, source):
    """Turn links that work in the repository into those of the site."""
    if page == "index":
        app.env.note_dependency(README)
        source[0] = README.read_text(encoding="utf-8").replace("](docs/", "](") + source[0]
    source[0] = re.sub(r"\]\(gallery/(\w+)\.py\)", r"](_gallery/\1.rst)", source[0])
    source[0] = source[0].replace("](gallery/)", "](_gallery/index.rst)")


def link_names(app, doctree):
    """Link each public name that is set as code to its docstring."""
    if app.env.docname in ("contributing", "extending", "cpp"):
        return  # There, such a name is a folder or a C++ function.
    for code in list(doctree.findall(nodes.literal)):
        name = re.sub(r"^(ft|fasttem)\.", "", code.astext())
        public = name.partition(".")[0] in (*fasttem.__all__, "reference", "dask", "neo")
        if public and isinstance(code.parent, nodes.paragraph):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"fasttem.{name}"}
            code.replace_self(addnodes.pending_xref("", code.deepcopy(), **target))


def link_pages(app, what, name, value, options, lines):
    """Link the pages that a docstring names."""
    lines[:] = [re.sub(r"docs/([\w-]+)\.md", r":doc:`/\1`", line) for line in lines]


def setup(app):
    app.add_lexer("console", BashLexer)  # These blocks have no prompts.
    app.connect("source-read", relink)
    app.connect("doctree-read", link_names)
    app.connect("autodoc-process-docstring", link_pages)
