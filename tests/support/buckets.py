"""What the tests of buckets compare."""


def contents(items):
    """Each id, with its vector and its metadata."""
    return {
        key: (vector, fields)
        for rows in items.scan()
        for key, vector, fields in zip(rows.ids.tolist(), rows.vectors.tolist(), rows.metadata, strict=True)
    }


def objects_of(bucket, kind):
    """The entries, files or roots of the collections' logs in a folder."""
    pattern = "logs/*/root" if kind == "root" else f"logs/*/{kind}/*"
    return sorted(path for path in bucket.glob(pattern) if "catalogue" not in path.parts)
