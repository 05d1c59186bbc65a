"""What a sweep concludes, for a store that keeps the originals and for one that does not."""

from dataclasses import dataclass

from annsvc.types import Quality, SweepCell, SweepTable


@dataclass(frozen=True)
class Use:
    """A sweep as one kind of store sees it."""

    table: SweepTable
    originals: bool

    @property
    def depth(self) -> int:
        return (self.table.rerank_depth or self.table.depth_with_originals) if self.originals else 0

    @property
    def name(self) -> str:
        return f"with the originals, reranking {self.depth:,}" if self.originals else "without the originals"

    def quality(self, cell: SweepCell) -> Quality:
        """A table from an earlier release has only the flat fields, and no interval before the rerank."""
        if self.originals:
            return cell.with_originals or Quality(cell.recall, cell.recall_low, cell.recall_high)
        before = cell.recall_before_rerank
        return cell.without_originals or Quality(before, before, before)

    def recall(self, cell: SweepCell) -> float:
        return self.quality(cell).recall

    def ndcg(self, cell: SweepCell) -> float:
        return score.value if (score := self.quality(cell).ndcg) else 0.0

    def smallest(self, target: float) -> SweepCell | None:
        """Of the cells whose interval of recall lies at or above the target, the best of those with the fewest bytes.

        Timings would rank neighbouring cells by their noise.
        """
        enough = [cell for cell in self.table.cells if self.quality(cell).recall_low >= target]
        return min(
            enough, key=lambda cell: (cell.bytes_per_vector, cell.dim * cell.bits, -self.recall(cell)), default=None
        )

    def smallest_relevant(self, share: float) -> SweepCell | None:
        """As `smallest`, of the cells that are sure to keep this share of the full vectors' nDCG."""
        if not (labels := self.table.labels):
            return None
        least = (share - 1) * labels.ndcg
        enough = [cell for cell in self.table.cells if (ndcg := self.quality(cell).ndcg) and ndcg.change_low >= least]
        return min(enough, key=lambda cell: (cell.bytes_per_vector, -self.ndcg(cell)), default=None)

    def frontier(self, by_labels: bool = False) -> list[SweepCell]:
        """The best cell at each size, smallest first, without the sizes that do no better than a smaller one."""
        measure, best = self.ndcg if by_labels else self.recall, list[SweepCell]()
        for cell in sorted(self.table.cells, key=lambda cell: (cell.bytes_per_vector, -measure(cell))):
            if not best or measure(cell) > measure(best[-1]):
                best.append(cell)
        return best


def uses(table: SweepTable) -> tuple[Use, Use]:
    """Without the originals, and with them."""
    return Use(table, False), Use(table, True)


def asked(table: SweepTable) -> Use:
    """The use that the table's `rerank_depth` names."""
    return Use(table, table.rerank_depth > 0)
