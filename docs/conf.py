"""Sphinx's settings, with which `make docs` builds a site that needs no network."""

import re

from cortiscope import __version__

project = "cortiscope"
release = __version__
extensions = ["myst_parser"]
exclude_patterns = ["generator"]
myst_heading_anchors = 4
myst_disable_syntax = ["html_inline"]  # So `p_<class>` is text, even without its backticks.
highlight_language = "text"
smartquotes = False  # They would turn `--out` into a dash.
html_theme = "furo"
html_title = f"cortiscope {release}"
html_copy_source = False
html_show_copyright = False


def add_navigation(app, name, source):
    """Take the side bar from the links of the index pages, which so stay plain Markdown."""
    if name.endswith("index"):
        for section in re.split(r"(?m)^## ", source[0]):
            caption = "" if section.startswith(("#", "<")) else section.partition("\n")[0]
            if pages := re.findall(r"\]\(([\w/-]+)\.md\)", section):
                lines = ["```{toctree}", ":hidden:", caption and f":caption: {caption}", "", *pages]
                source[0] += "\n".join(["", *lines, "```", ""])


def add_index(app, name, source):
    """Let the search lead from `decoders.Chain` or `data.window` to its entry, and not its page."""
    if name == "reference/settings":
        source[0] = re.sub(r"(?m)^#+ `(\w+)[^`]*`\n(?:(?!#).*\n)+", _with_keys, source[0])
    elif name.startswith("reference/"):
        entry = r"(?m)^(#+ `.+`\n\n)(```python\n([\w.]+))"
        source[0] = re.sub(entry, r"\1```{index} ! \3\n```\n\n\2", source[0])


def _with_keys(section):
    heading, _, text = section[0].partition("\n")
    keys = ", ".join(f"!{key}" for key in re.findall(r"(?m)^\| `([\w.]+)` \|", text))
    return f"{heading}\n\n```{{index}} {keys}\n```\n{text}" if keys else section[0]


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("source-read", add_index)
