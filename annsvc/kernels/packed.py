"""The index and the originals as the search kernel reads them. `structs.py` says why they are packed."""

from annsvc.kernels.copies import HashedNodes
from annsvc.kernels.jit import Checksums, Codes, Flags, Floats, Mask, Panels, RowList, RowTable, Vectors, Words
from annsvc.kernels.structs import Struct
from annsvc.kernels.system import Stamp


class Costs(Struct):
    """What the planner goes by. `index/costs.py` has the values, and the measurement behind each."""

    row: float
    row_value: float
    code: float
    code_byte: float
    listed_code: float
    segment: float
    projected_value: float
    codes_a_step: float
    codes_an_excluded_step: float
    width_a_list: float
    depth_margin: float
    sigmas: float
    deepening: int
    widening: int
    cutoffs: bool


class PackedSegment(Struct):
    """A node is a position in `rows`. FAISS searches inverted lists, so for those the other arrays are empty."""

    rows: RowList
    end: int  # The row after its last.
    lists: int  # 0 for a graph.
    node_table: RowList  # The node of each row from the first on. It is empty if the rows have no gaps.
    codes: Codes
    step: float
    bias: Floats
    longest: float  # The length of the longest decoded code.
    links: RowTable
    entries: RowList
    has_duplicates: Mask
    copies: RowTable
    hashes: HashedNodes


class PackedIndex(Struct):
    segments: list[PackedSegment]
    rows: int  # In all the segments.
    end: int  # The first row that is not indexed.
    dim: int  # Of the originals.
    mean: Floats  # What is taken from a query before it is projected.
    panels: Panels
    is_orthonormal: bool
    costs: Costs


class PackedOriginals(Struct):
    vectors: Vectors
    metric: int
    words: Words  # The same memory as `vectors`, to checksum.
    checksums: Checksums  # Of the vectors that were there at opening.
    verified: Flags
    all_verified: Mask  # One flag.
    gil_taken_at: Stamp
