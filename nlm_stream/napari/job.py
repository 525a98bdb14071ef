"""The part of the panel that runs the whole job, or copies its command line."""

import os
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import (
    QApplication,
    QCheckBox,
    QFileDialog,
    QGridLayout,
    QLineEdit,
    QProgressBar,
    QPushButton,
    QWidget,
)

import nlm_stream as nlm
from nlm_stream.napari.background import Background
from nlm_stream.napari.controls import Controls, text_label
from nlm_stream.napari.settings import Settings, command_line
from nlm_stream.napari.subject import Snapshot, find_subject
from nlm_stream.terminal import ProgressDisplay

_BAR_STEPS = 1000
_EXAMPLE = "clean.ome.zarr"
_CANCELLED = "Cancelled. The finished tiles are kept, and the same job resumes from them."


class Task(NamedTuple):
    layer: Snapshot
    settings: Settings
    destination: str
    overwrite: bool


class Cancelled(BaseException):
    """Like KeyboardInterrupt, it is no failure, and passes every handler of errors."""


class Messages(QObject):
    progressed = Signal(str, float)


class JobProgress(ProgressDisplay):
    """Sends progress to the window, and stops the job at its next report once cancelled."""

    def __init__(self) -> None:
        super().__init__()
        self.messages = Messages()
        self.cancelled = threading.Event()

    def __call__(self, stage: str, done: int, total: int) -> None:
        if self.cancelled.is_set():
            raise Cancelled
        super().__call__(stage, done, total)

    def show(self, stage: str, figures: str, share: float) -> None:
        self.messages.progressed.emit(f"{stage}: {figures}", share)


class JobBox(QWidget):
    def __init__(self, controls: Controls) -> None:
        super().__init__()
        self._controls = controls
        self._job, self._command = Background(), Background()
        self._progress = JobProgress()
        self.output = QLineEdit(placeholderText=f"output, such as {_EXAMPLE}")
        self.overwrite = QCheckBox("overwrite")
        self.run, self.copy = QPushButton("Denoise to file"), QPushButton("Copy command")
        self.cancel, browse = QPushButton("Cancel"), QPushButton("Choose...")
        self.bar = QProgressBar(maximum=_BAR_STEPS, textVisible=False)
        self.status = text_label()

        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.addWidget(self.output, 0, 0, 1, 2)
        rows = (browse, self.overwrite), (self.run, self.copy), (self.bar, self.cancel)
        for row, pair in enumerate(rows, 1):
            for column, widget in enumerate(pair):
                grid.addWidget(widget, row, column)
        grid.addWidget(self.status, 4, 0, 1, 2)
        self._set_running(False)

        browse.clicked.connect(self._browse)
        self.run.clicked.connect(self._run)
        self.copy.clicked.connect(self._copy)
        self.cancel.clicked.connect(self._cancel)
        self._job.returned.connect(self._ended)
        self._job.failed.connect(self._ended)
        self._command.returned.connect(self._copied)
        self._command.failed.connect(self.status.setText)

    def _task(self) -> Task | None:
        if (layer := self._controls.chosen_layer) is None:
            self.status.setText("Open an image first.")
            return None
        output = self.output.text().strip() or _EXAMPLE
        if "://" not in output:
            # The command may be run in another folder.
            output = os.path.abspath(os.path.expanduser(output))  # noqa: PTH100, PTH111
        return Task(Snapshot.of(layer), self._controls.settings, output, self.overwrite.isChecked())

    def _browse(self) -> None:
        path, _ = QFileDialog.getSaveFileName(
            self,
            "Denoise to",
            self.output.text() or _EXAMPLE,
            options=QFileDialog.Option.DontConfirmOverwrite,
        )
        if path:
            self.output.setText(path)

    def _run(self) -> None:
        if self._controls.chosen_layer is not None and not self.output.text().strip():
            self._browse()
        if (task := self._task()) and self.output.text().strip():
            self._progress = JobProgress()
            self._progress.messages.progressed.connect(self._progressed)
            self._set_running(True)
            self.status.setText("Starting...")
            self._job.start(partial(_denoise, task, self._progress))

    def _cancel(self) -> None:
        self._progress.cancelled.set()
        self.cancel.setEnabled(False)
        self.status.setText("Stopping after the current step...")

    def _progressed(self, text: str, share: float) -> None:
        if not self._progress.cancelled.is_set():
            self.bar.setValue(round(share * _BAR_STEPS))
            self.status.setText(text)

    def _ended(self, message: str) -> None:
        self._set_running(False)
        self.status.setText(message)

    def _set_running(self, running: bool) -> None:
        self.run.setEnabled(not running)
        self.cancel.setEnabled(running)
        self.bar.setValue(0)
        for widget in self.bar, self.cancel:
            widget.setVisible(running)

    def _copy(self) -> None:
        if not self._command.busy and (task := self._task()):
            self._command.start(partial(_command, task))

    def _copied(self, found: tuple[str, bool]) -> None:
        command, in_file = found
        QApplication.clipboard().setText(command)
        advice = "" if in_file else "\nThis layer is in no file. Save it, and put its path for IN."
        self.status.setText(f"Copied: {command}{advice}")


def _denoise(task: Task, progress: Callable[[str, int, int], Any]) -> str:
    subject = find_subject(task.layer, task.settings.axes)
    options = task.settings.of_job(subject, task.overwrite)
    try:
        report = nlm.denoise_file(subject.image, task.destination, progress=progress, **options)
    except Cancelled:
        return _CANCELLED
    return "\n".join([str(report), *report.warnings])


def _command(task: Task) -> tuple[str, bool]:
    subject = find_subject(task.layer, task.settings.axes)
    options = task.settings.of_job(subject, task.overwrite)
    return command_line(subject, task.destination, options), bool(subject.origin.path)
