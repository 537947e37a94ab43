"""Sphinx settings. Build with ``sphinx-build doc doc/_build``; ``-b doctest`` runs the snippets."""

from sphinx_gallery.sorting import ExplicitOrder

import riemattn

project = "riemattn"
release = riemattn.__version__
copyright = "2026, the riemattn developers"

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
plot_formats = ["svg"]
plot_html_show_formats = plot_html_show_source_link = False

# Snippets may write files, and libraries may log to the output that is compared.
doctest_global_setup = """
import contextlib, tempfile, mne
mne.set_log_level("error")
_scratch = contextlib.ExitStack()
_scratch.enter_context(contextlib.chdir(_scratch.enter_context(tempfile.TemporaryDirectory())))
"""
doctest_global_cleanup = "_scratch.close()"

html_theme = "pydata_sphinx_theme"
html_title = "riemattn"
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 7}
html_sidebars = {name: [] for name in ("index", "start", "concepts", "choosing")}

TUTORIALS = [
    "quickstart",
    "plot_motor_imagery",
    "plot_p300",
    "plot_ssvep",
    "plot_sleep",
    "plot_events",
    "plot_study",
    "plot_recordings",
    "plot_new_user",
    "plot_online",
    "plot_own_network",
    "plot_ablation",
    "plot_dirty",
    "plot_inspection",
    "sleep_edf",
    "live_lsl",
]
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"(quickstart|plot_\w+)\.py",  # The others need a download or a stream.
    "within_subsection_order": ExplicitOrder([f"{name}.py" for name in TUTORIALS]),
    "capture_repr": (),
    "abort_on_example_error": True,
    "write_computation_times": False,
}
suppress_warnings = ["config.cache"]  # The order of the tutorials cannot be pickled.
