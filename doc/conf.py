"""Sphinx settings. Build with ``sphinx-build -W doc doc/_build``."""

import riemattn

project = "riemattn"
release = riemattn.__version__
copyright = "2026, the riemattn developers"

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = "riemattn"
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 6}
html_sidebars = {name: [] for name in ("index", "start", "choosing")}

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"(quickstart|plot_\w+)\.py",  # The others need a download.
    "capture_repr": (),
    "abort_on_example_error": True,
    "write_computation_times": False,
}
