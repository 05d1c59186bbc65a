"""Every number that the planner goes by. `python -m loadtest.planner` measures them, and switches each rule off."""

from annsvc.kernels.packed import Costs

COSTS = Costs(
    row=10.0,
    row_value=0.45,
    code=6.0,
    code_byte=0.04,
    listed_code=3.0,
    segment=5000.0,
    projected_value=0.03,
    codes_a_step=40.0,
    codes_an_excluded_step=70.0,
    width_a_list=4.0,
    depth_margin=2.0,
    sigmas=2.5,
    deepening=3,
    widening=4,
    cutoffs=True,
)
