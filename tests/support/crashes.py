"""Run the workload on the simulated disk, cut the power or fail a call, and compare what is left with the model."""

import errno
import logging
import random
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import astuple, dataclass
from pathlib import Path
from unittest import mock

import annsvc
from annsvc.storage.fields import indexes
from tests.support.disk import KILL, Disk, Image, Moment, image_of, lay_out
from tests.support.workload import (
    STEPS,
    Model,
    Step,
    Stored,
    create,
    observe,
    open_all,
    upsert,
    version_1,
    without_maintenance,
)

FAULTS = {"EIO": errno.EIO, "ENOSPC": errno.ENOSPC, "EMFILE": errno.EMFILE, "a kill": KILL}


@contextmanager
def scratch() -> Iterator[Path]:
    """A folder in memory where there is one, and no warnings about the damage done in it."""
    logging.disable(logging.WARNING)
    try:
        with tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as folder:
            yield Path(folder)
    finally:
        logging.disable(logging.NOTSET)


def _next_write(model: Model) -> Step:
    """To the smallest collection, which in this workload is the newest."""
    sizes = {name: len(stored.rows) for name, stored in model.items() if isinstance(stored, Stored)}
    if not sizes:
        return create("later")
    name = min(sizes, key=sizes.get)
    return upsert(name, [1, 1000] if model[name].id_type == "int" else ["é1", "later"], 99, model[name].dim)


def _expect(found: Model, allowed: list[Model]) -> Model:
    assert found in allowed, f"it holds {_summary(found)}, not " + " or ".join(map(_summary, allowed))
    return found


def _summary(model: Model) -> str:
    return str({k: v if isinstance(v, str) else (len(v.rows), *astuple(v)[1:]) for k, v in model.items()})


@mock.patch.object(indexes, "LEAST_UNSAVED", 1 << 30)
def _restart(image: Image, folder: Path, allowed: list[Model], *, and_write: bool = False) -> None:
    lay_out(image, folder)
    with annsvc.open(folder) as db:
        found = _expect(observe(db), allowed)
        if and_write:
            (step := _next_write(found)).act(db)
    if and_write:
        with annsvc.open(folder) as db:
            _expect(observe(db), [step.applied(found)])


@dataclass(frozen=True)
class Stage:
    """A step, as it went on a sound disk."""

    step: Step
    image: Image  # The folder before it.
    before: Model
    after: Model
    during: list[Moment]
    done: Moment


def record(folder: Path, ignored_sync: str | None = None) -> tuple[list[Stage], set[str]]:
    """Run the whole workload. Also returns every place in the product that synced."""
    image, model = version_1()
    disk, stages, moments = Disk(folder / "data", image), [], []
    disk.ignored_sync, disk.on_change = ignored_sync, lambda: moments.append(disk.moment())
    with without_maintenance(), disk.mounted(), annsvc.open(disk.root) as db:
        for step in STEPS:
            image = image_of(disk.root)
            step.act(db)
            stages.append(Stage(step, image, model, model := step.applied(model), moments[:], disk.moment()))
            moments.clear()
            _expect(observe(db), [model])
            disk.check_complete()
    return stages, disk.sync_sites


def power_cuts(folder: Path, stages: list[Stage], count: int, seed: int = 0) -> Iterator[str]:
    """Cut the power `count` times, at every moment in turn. Yields what went wrong each time, or nothing."""
    chance = random.Random(seed)
    moments = [(stage, moment, [stage.before, stage.after]) for stage in stages for moment in stage.during]
    moments += 3 * [(stage, stage.done, [stage.after]) for stage in stages]
    chance.shuffle(moments)
    with without_maintenance(), Disk(folder / "unused", {}).mounted():
        for trial in range(count):
            stage, moment, allowed = moments[trial % len(moments)]
            try:
                _restart(moment.after_power_cut(chance), folder / "cut", allowed, and_write=chance.random() < 0.2)
                yield ""
            except (AssertionError, annsvc.Error) as error:
                yield f"a power cut {'after' if moment is stage.done else 'in'} {stage.step.name}: {error}"


def _fail_call(folder: Path, stage: Stage, fault: tuple[int, int] | None, seed: int) -> int:
    """Take the step with a call failing. Then go on writing, and cut the power before and after that.

    Returns how many calls the step made.
    """
    disk, chance = Disk(folder / "data", stage.image, seed), random.Random(seed)
    allowed, db = [stage.before, stage.after], None
    with disk.mounted():
        try:
            if not stage.step.opens:
                open_all(db := annsvc.open(disk.root))
            disk.calls, disk.fault = 0, fault
            try:
                stage.step.act(db := db or annsvc.open(disk.root))
                allowed = [stage.after]
            except annsvc.Error as error:
                assert fault and "cannot" in str(error), f"the error does not name the cause: {error!r}"
            calls, failed = disk.calls, disk.moment()
            if db and fault and fault[1] == KILL:
                db = db.close()
            disk.fault = None
            db = db or annsvc.open(disk.root)
            found = _expect(observe(db), allowed)
            (step := _next_write(found)).act(db)
            written = disk.moment()
            _expect(observe(db), [step.applied(found)])
        finally:
            if db:
                db.close()
        _restart(failed.after_power_cut(chance), folder / "cut", allowed)
        # A step that failed may still go either way, unless it was seen to hold in the collection that was written.
        later = [step.applied(found)]
        for other in allowed:
            with suppress(KeyError):
                later += [step.applied(other)] * (other.keys() != found.keys() or stage.step.name == "alias")
        _restart(written.after_power_cut(chance), folder / "cut", later)
    return calls


def single_faults(folder: Path, stages: list[Stage], share: float = 1.0, seed: int = 0) -> Iterator[str]:
    """Fail each call of each step in each way, or a share of them. Yields what went wrong each time, or nothing."""
    with without_maintenance():
        calls = [(stage, call + 1) for stage in stages for call in range(_fail_call(folder, stage, None, seed))]
        trials = [(stage, call, kind) for stage, call in calls for kind in FAULTS]
        for stage, call, kind in random.Random(seed).sample(trials, round(share * len(trials))):
            try:
                _fail_call(folder, stage, (call, FAULTS[kind]), seed + call)
                yield ""
            except (AssertionError, annsvc.Error, OSError) as error:
                yield f"{kind} at call {call} of {stage.step.name}: {error!r}"
