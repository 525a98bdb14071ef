"""The plugin's panel: it keeps a denoised copy of what is in view."""

from functools import partial
from typing import Any

import napari
from napari.layers import Image
from qtpy.QtCore import QEvent, QTimer
from qtpy.QtWidgets import QVBoxLayout, QWidget

from nlm_stream.napari.background import Background
from nlm_stream.napari.canvas import LONGEST_SIDE, Overlays, guard_removals, window_in_view
from nlm_stream.napari.controls import Controls, text_label
from nlm_stream.napari.job import JobBox
from nlm_stream.napari.live import Rendered, Renderer, Wanted
from nlm_stream.napari.subject import Snapshot

# The view depends on the camera, the sliders, the window's size and the layer's transforms.
# Looking at it this often costs less than following the events of them all.
_MILLISECONDS_BETWEEN_LOOKS = 100
_MILLISECONDS_BEFORE_BUSY = 400


class Panel(QWidget):
    """Only the latest wish is computed: those that come during a computation replace each other."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        # napari's proxy wraps a layer anew at each access, so no two would be the same object.
        self._viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self._overlays = Overlays(self._viewer)
        self._renderer, self._background = Renderer(), Background()
        self._asked: Wanted | None = None
        self._only_the_middle = False
        self.controls = Controls()
        self.status = text_label()
        self.job = JobBox(self.controls)

        # Text that changes goes last, so that no button moves under the pointer.
        column = QVBoxLayout(self)
        for widget in self.controls, self.job, self.status:
            column.addWidget(widget)
        column.addStretch()

        self._looks = QTimer(self, interval=_MILLISECONDS_BETWEEN_LOOKS)
        self._slow = QTimer(self, interval=_MILLISECONDS_BEFORE_BUSY, singleShot=True)
        self._looks.timeout.connect(self._look)
        self._slow.timeout.connect(self._say_busy)
        self.controls.changed.connect(self._look)
        self._background.returned.connect(self._show)
        self._background.failed.connect(self._refused)

    def showEvent(self, event: Any) -> None:
        guard_removals(self._viewer, self)
        self._looks.start()

    def hideEvent(self, event: Any) -> None:
        self._looks.stop()
        if not event.spontaneous():  # Minimising the window is.
            self._stop("")

    def changeEvent(self, event: QEvent) -> None:
        # A closed panel could neither show its job nor stop it.
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.job.cancel.click()

    def _look(self) -> None:
        layers, controls = self._viewer.layers, self.controls
        images = [each for each in layers if isinstance(each, Image)]
        own = self._overlays.layers
        controls.offer([each for each in images if each not in own], layers.selection.active)
        layer = controls.chosen_layer
        if layer is None:
            self._stop("Open an image.")
        elif self._overlays.deleted:
            self._stop("")
            controls.live.setChecked(False)
        elif not controls.live.isChecked():
            self._stop("")
        elif self._viewer.dims.ndisplay != 2:
            self._stop("The preview needs the 2D view. It is denoised in 3D all the same.")
        else:
            self._overlays.follow(controls.beside.isChecked())
            self._ask(layer)

    def _ask(self, layer: Image) -> None:
        if self._background.busy:
            return
        if (found := window_in_view(self._viewer, layer)) is None:
            self._asked = None
            self.status.setText("The layer is out of view.")
            return
        wanted = Wanted(Snapshot.of(layer), self.controls.settings, found[0])
        if wanted != self._asked:
            self._asked, self._only_the_middle = wanted, not found[1]
            self._slow.start()
            self._background.start(partial(self._renderer, wanted))

    def _show(self, rendered: Rendered) -> None:
        self._slow.stop()
        layer = self.controls.chosen_layer
        if self._asked and layer is not None and Snapshot.of(layer) == rendered.wanted.layer:
            self._overlays.show(layer, rendered)
            self.controls.show_choices(rendered)
            middle = f"Only the middle {LONGEST_SIDE} pixels are shown. Zoom in, or move the view."
            self.status.setText("\n".join([*rendered.remarks, *[middle] * self._only_the_middle]))
        if self._looks.isActive():
            self._look()

    def _say_busy(self) -> None:
        self.status.setText("Working...")

    def _refused(self, message: str) -> None:
        # An older result would pass for that of these settings.
        self._slow.stop()
        self._overlays.clear()
        self.status.setText(message)

    def _stop(self, message: str) -> None:
        self._slow.stop()
        self._asked = None
        self._overlays.clear()
        self.status.setText(message)
