"""Sample from an exported model with onnxruntime and NumPy alone.

python sample_onnx.py MODEL.onnx ROWS > new.csv      (images: new.npy)
"""

import csv
import json
import re
import sys

import numpy as np
import onnxruntime


def sample(session: onnxruntime.InferenceSession, n: int, seed: int = 0) -> np.ndarray:
    rng, shape, found = np.random.default_rng(seed), session.get_inputs()[0].shape[1:], []
    while sum(map(len, found)) < n:
        noise = rng.standard_normal((128, *shape), dtype=np.float32)
        values, keep = session.run(None, {"noise": noise})
        found.append(values[keep])
    return np.concatenate(found)[:n]


def as_text(text: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{text}" if isinstance(text, str) and re.match(r"\s*[=+\-@]", text) else text


def cell(column: dict, value: float) -> object:
    if np.isnan(value):
        return ""
    if column["kind"] == "category":
        return as_text(column["levels"][int(value)])
    if column["kind"] == "date":
        return np.datetime64(round(value), "s")
    return int(value) if "int" in column["dtype"].lower() else value


if __name__ == "__main__":
    session = onnxruntime.InferenceSession(sys.argv[1])
    schema = json.loads(session.get_modelmeta().custom_metadata_map["inbounds"])["schema"]
    rows = sample(session, int(sys.argv[2]))
    if columns := schema["columns"]:
        writer = csv.writer(sys.stdout)
        writer.writerow(as_text(column["name"]) for column in columns)
        writer.writerows(map(cell, columns, row) for row in rows)
    else:
        np.save(sys.stdout.buffer, rows.reshape(-1, *schema["shape"]).astype(schema["dtype"]))
