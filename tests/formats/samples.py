"""Four rows that the tests write in many ways."""

import base64
import json

import numpy as np

IDS = ["a", "b", "c", "d"]
TITLES = ["kettle", "red lamp", "stool", "rug"]
TITLED = [{"title": title} for title in TITLES]
X = (np.arange(4)[:, None] + [0.125, 0.25, 0.375, 0.5]).astype(np.float32)
VECTORS = X.tolist()


def lines(values):
    return "".join(json.dumps(value) + "\n" for value in values)


def in_base64(vector, dtype="<f4"):
    return base64.b64encode(np.asarray(vector, dtype).tobytes()).decode()
