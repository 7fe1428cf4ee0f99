"""Links between `docs/` and the root of the repository, which work in plain Markdown too."""

from pathlib import PurePath

from sphinx import addnodes

# The pages that include them.
PAGES = {"README": "index", "CHANGELOG": "changelog", "CONTRIBUTING": "contributing"}


def redirect(app, doctree):
    for link in list(doctree.findall(addnodes.pending_xref)):
        if link["reftype"] != "myst":
            continue
        target, _, anchor = link["reftarget"].partition("#")
        if page := PAGES.get(PurePath(target).stem):
            link["refdomain"], link["reftarget"] = "doc", page
            link["reftargetid"] = link.get("reftargetid") or anchor or None
        elif app.env.docname in PAGES.values() and (app.srcdir.parent / target).is_file():
            link.replace_self(
                addnodes.download_reference("", "", *link.children, reftarget=f"../{target}")
            )


def setup(app):
    app.connect("doctree-read", redirect, priority=400)  # before Sphinx collects the downloads
