import random
from datetime import UTC, datetime, timedelta, timezone

import pytest

from annsvc.inputs.times import Instant, instant_of
from annsvc.storage.fields.keys import instant_key

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def test_instants_and_their_keys_agree_with_the_standard_library():
    rng = random.Random(0)
    spans = [rng.choice([10**6, 6 * 10**16]) for _ in range(500)]
    moments = sorted(EPOCH + timedelta(microseconds=rng.randrange(-span, span)) for span in spans)
    zones = (timezone(timedelta(minutes=rng.randrange(-1439, 1440))) for _ in moments)
    instants = [instant_of(each.astimezone(zone).isoformat()) for each, zone in zip(moments, zones, strict=True)]
    assert [datetime.fromisoformat(str(instant)) for instant in instants] == moments
    assert sorted(instants, key=instant_key) == instants


@pytest.mark.parametrize(
    ("value", "instant"),
    [
        (0, Instant(0, "")),
        (0.1, Instant(0, "1")),
        (-0.25, Instant(-1, "75")),
        (1e-7, Instant(0, "0000001")),
        ("1970-01-02", Instant(86_400, "")),
        ("1970-01-01 01:01+01", Instant(60, "")),
        ("1970-01-01T00:00:00.50-0001", Instant(60, "5")),
        ("1969-12-31T23:59:60Z", Instant(0, "")),
        ("0000-01-01T00:00:00Z", Instant(-62_167_219_200, "")),
    ],
)
def test_the_rarer_forms(value, instant):
    assert instant_of(value) == instant


def test_what_is_no_time():
    texts = ["", "2024", "2023-02-29", "2024-05-01T24:00:00Z", "2024-05-01T09:30:00+24:00", "2024-05-01T09:30:00.Z"]
    for value in [*texts, "2024-05-01\n", "٢٠٢٤-05-01", "1714555800", True, None, 1e12, -(10**400), [0]]:
        assert instant_of(value) is None, value
