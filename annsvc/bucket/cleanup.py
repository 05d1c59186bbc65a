"""Delete what a log no longer needs. Any number of servers may do so at once, and any may stall on the way."""

from dataclasses import replace

from annsvc.bucket.log import Behind, Checkpoint, Log


def trim(log: Log, before: float) -> float | None:
    """Keep what restores any moment from `before` on. Returns the time of the next checkpoint, if there is one."""
    later: Checkpoint | None = None
    try:
        for oldest in log.history():
            if oldest.time <= before:
                _trim_to(log, oldest)
                break
            later = oldest
    except Behind:  # Another clean-up is further on.
        return before
    return later.time if later else None


def _trim_to(log: Log, oldest: Checkpoint) -> None:
    log.change_root(lambda root: replace(root, floor=max(root.floor, oldest.position)))
    entries, files, kept = f"{log.folder}/entries", f"{log.folder}/files", {*oldest.files, *oldest.calls}
    log.bucket.delete([f"{entries}/{name}" for name in log.bucket.list(entries) if int(name) <= oldest.position])
    superseded = (name for name in log.bucket.list(files) if int(name.partition("-")[0]) < oldest.number)
    log.bucket.delete([f"{files}/{name}" for name in superseded if name not in kept])


def erase(log: Log) -> None:
    """The root goes first, so that a server which has stalled believes nothing that it then reads or creates."""
    log.bucket.delete([root := f"{log.folder}/root"])
    for folder in (f"{log.folder}/entries", f"{log.folder}/files"):
        log.bucket.delete([f"{folder}/{name}" for name in log.bucket.list(folder)])
    log.bucket.delete([root])  # For a folder store, which can only now remove the folder.
