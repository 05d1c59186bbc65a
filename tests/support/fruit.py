"""A few texts, and an embedding small enough to work out by hand."""

TEXTS = {
    "a": ("apple apple", {"year": 2020, "tags": ["red", "sweet"], "source": {"page": 1}}),
    "b": ("apple apple apple apple apple banana", {"year": 2021, "tags": ["red"], "source": {"page": 2}}),
    "c": ("apple banana", {"year": 2022, "tags": [], "note": ""}),
    "d": ("cherry, error E1234", {"year": 2023, "note": "sour"}),
}


def embed(text):
    return [text.count(fruit) + 0.01 for fruit in ("apple", "banana", "cherry")]
