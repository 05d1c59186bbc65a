"""One vector is checked by its bytes, which releases no GIL. It must be judged as it is in a batch."""

import numpy as np
import pytest

from annsvc.errors import InvalidArgument
from annsvc.inputs.rows import check_vectors
from annsvc.runtime import limits
from annsvc.types import Schema

LIMITS = np.float32([limits.MAX_MAGNITUDE, limits.MIN_COSINE_LENGTH])
POWERS = np.float32(2.0 ** np.arange(-149, 128))
EDGES = np.concatenate([LIMITS, POWERS])
VALUES = np.concatenate([EDGES, np.nextafter(EDGES, 0), np.nextafter(EDGES, np.inf), [0, np.inf, np.nan]], dtype="f")


def refusal(schema, vectors):
    try:
        check_vectors(schema, vectors)
    except InvalidArgument as error:
        return str(error)
    return None


@pytest.mark.parametrize("metric", ["l2", "cosine"])
@pytest.mark.parametrize("other", [0, 1, None], ids=["alone", "beside ones", "repeated"])
def test_one_vector_is_refused_exactly_when_a_batch_of_it_is(metric, other):
    schema = Schema("items", 5, metric)
    for value in (*VALUES, *-VALUES):
        vector = np.full(5, value if other is None else other, np.float32)
        vector[3] = value
        assert refusal(schema, vector) == refusal(schema, np.stack([vector, vector])), value
