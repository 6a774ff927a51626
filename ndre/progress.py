"""A progress bar for long solves, drawn by tqdm."""

import contextlib
import math
import sys
import threading
import warnings
from collections.abc import Iterator

from ndre.task import Record, Task

# Seconds before the bar appears, so that a short solve prints nothing.
_DELAY_SECONDS = 1.0
# Seconds between two redraws, which keep the clock running through a long step.
_REDRAW_SECONDS = 0.5
_FORMAT = "solving: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"


def fraction_done(record: Record, task: Task) -> float:
    """The fraction that is done, by a row of the history: of the interval, or of rtol's digits."""
    if "t" in record:
        return record["t"] / task.duration
    error = record.get("residual", record.get("error_estimate", math.inf))
    return min(math.log(error) / math.log(task.rtol), 1.0) if 0 < error < 1 else 0.0


@contextlib.contextmanager
def with_progress_bar(task: Task, wanted: bool) -> Iterator[Task]:
    """Yield the task with a callback that also moves a bar, on a terminal or in a notebook."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (wanted and (on_terminal or "ipykernel" in sys.modules)):
        yield task
        return
    # tqdm warns if a notebook lacks ipywidgets, and then draws a bar of text, which will do.
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm

    bar = tqdm(total=1, bar_format=_FORMAT, delay=_DELAY_SECONDS, miniters=0, leave=False)
    finished = threading.Event()

    def keep_drawing() -> None:
        while not finished.wait(_REDRAW_SECONDS):
            bar.update(0)

    def callback(record: Record) -> None:
        words = [f"dimension {record['dimension']}"]
        if record.get("error_estimate", math.inf) < math.inf:
            words.append(f"error {record['error_estimate']:.0e}")
        bar.n = min(fraction_done(record, task), 1.0)
        bar.set_postfix_str(", ".join(words), refresh=False)
        bar.update(0)
        if task.callback is not None:
            task.callback(record)

    (drawer := threading.Thread(target=keep_drawing, daemon=True)).start()
    try:
        yield task.replace(callback=callback)
    finally:
        finished.set()
        drawer.join()
        bar.close()
