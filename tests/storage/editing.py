"""Saved fits with a changed manifest."""

import json
import zipfile


def members(path):
    """The manifest, and the bytes of every other member."""
    with zipfile.ZipFile(path) as archive:
        content = {name: archive.read(name) for name in archive.namelist()}
    return json.loads(content.pop("manifest.json")), content


def written(path, manifest, content):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, member in (content | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, member)
    return path
