"""Every number that the planner goes by. `python -m loadtest.search.planner` measures them, and switches each rule off.

Times are in nanoseconds, on two AMD EPYC cores with AVX-512. Only their ratios matter. Where two figures are given,
they are of 200,000 generated rows of 128 values under L2, and of 112,000 WordNet rows of 384 under cosine.
"""

from annsvc.kernels.packed import Costs

COSTS = Costs(
    # Comparing an original that comes from memory took 60 to 67, and 160 to 210. Cosine passes over a row twice, which
    # has no price of its own. From the cache a row takes half as long.
    row=10.0,
    row_value=0.45,
    # Listing a match and scanning its code took 7 to 10, and 10 to 14.
    code=6.0,
    code_byte=0.04,
    # A filtered scan of inverted lists took 13 and 20 for each code, matching or not. It is priced at a tenth of that:
    # they serve collections that are short of memory, where a comparison may wait for the disk.
    listed_code=1.5,
    # Turning to a segment at all. Comparing and scanning took the same time at 150 to 300 matches, and at about 90.
    segment=5000.0,
    projected_value=0.03,  # Not measured: it is under a tenth of `segment` at 128 dimensions.
    # A walk, for each place of its width. One query paid as much as for 36 and 52 codes. A batch shares the codes that
    # it scans, and paid as for 95 and 175 where a tenth of the rows match. Both get one plan, so there it lies between.
    codes_a_step=40.0,
    codes_an_excluded_step=70.0,
    width_a_list=4.0,  # The unit of an effort for inverted lists. Stored calibrations depend on it.
    # The rules, each with what happened without it. docs/search.md has the table.
    depth_margin=2.0,  # With a shallow rerank, recall far from the query fell from 0.98 to 0.93.
    sigmas=2.5,  # A filter that matches a fifth of the rows took 2 to 3 times as long.
    deepening=3,  # Recall far from the query fell from 0.98 to between 0.05 and 0.26.
    widening=4,  # A filter on whole topics took 1.2 to 2.6 times as long.
    cutoffs=True,  # Three segments took a fifth longer.
)
