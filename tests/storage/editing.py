"""Saved fits with a changed manifest."""

import io
import json
import zipfile

import numpy as np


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


def with_array(manifest, content, values):
    """A reference to ``values``, which are added to the file."""
    name = f"arrays/{len(content)}.npy"
    buffer = io.BytesIO()
    np.save(buffer, values)
    content[name] = buffer.getvalue()
    return with_object(manifest, {"type": "array", "file": name})


def with_object(manifest, node):
    manifest["objects"].append(node)
    return {"ref": len(manifest["objects"]) - 1}
