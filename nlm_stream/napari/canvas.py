"""What the viewer shows of a layer, and the two layers that show the result there."""

from itertools import product
from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtWidgets import QMainWindow, QOpenGLWidget, QWidget

from nlm_stream.napari.live import Rendered

LONGEST_SIDE = 1024
"""Of a wider view, only the middle is denoised, so that the result keeps up."""
_GREY_LEVELS = 255
_GUARDED = "nlm-stream guards removals"


def window_in_view(viewer: Any, layer: Image) -> tuple[tuple[slice, ...], bool] | None:
    """A slice for each axis of the full resolution, and whether that is all that is in view."""
    dims, camera = viewer.dims, viewer.scene.camera
    shown = [axis - (dims.ndim - layer.ndim) for axis in dims.displayed]
    if dims.ndisplay != 2 or min(shown) < 0:
        return None
    half = np.array(viewer.canvas.viewbox_size(viewer.layers)) / camera.zoom / 2
    corners = []
    for signs in product((-1, 1), repeat=2):
        world = np.array(dims.point, float)
        world[list(dims.displayed)] = camera.center[-2:] + half * signs
        corners.append(layer.world_to_data(world))
    window, whole = [], True
    for axis, places in enumerate(np.rint(corners).astype(int).T.tolist()):
        length = int(layer.level_shapes[0][axis])
        low, high = (min(places), max(places)) if axis in shown else (places[0], places[0])
        start, stop = max(low, 0), min(high + 1, length)
        if stop - start < 1 + (axis in shown):
            return None
        if stop - start > LONGEST_SIDE:
            start = (start + stop - LONGEST_SIDE) // 2
            stop, whole = start + LONGEST_SIDE, False
        window.append(slice(start, stop))
    return (*window, *[slice(0, layer.data.shape[-1])] * layer.rgb), whole


def guard_removals(viewer: Any, docked: QWidget) -> None:
    """Make the canvas's OpenGL context current whenever a layer is removed.

    napari 0.9 then runs its pending drawing commands in whichever context is current. Leaving the
    grid of side-by-side views queues many, and in another context they crash the program.
    """
    window = docked.parent()
    while window is not None and not isinstance(window, QMainWindow):
        window = window.parent()
    canvas: Any = window and window.centralWidget().findChild(QOpenGLWidget)
    if canvas and not canvas.property(_GUARDED):
        canvas.setProperty(_GUARDED, True)
        for event in viewer.layers.events.removing, viewer.layers.events.removed:
            event.connect(lambda _: canvas.makeCurrent())


class Overlays:
    """The layers "denoised" and "removed", which hold only the window and lie over it."""

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._source: Any = None
        self._had_grid = False
        self._beside = False
        self.layers: tuple[Image, ...] = ()

    @property
    def deleted(self) -> bool:
        """Whether the user has removed one, and kept the layer that it shows."""
        present = self._viewer.layers
        return any(layer not in present for layer in self.layers) and self._source in present

    def show(self, source: Image, rendered: Rendered) -> None:
        wanted = rendered.wanted
        limit = _limit_of(rendered.removed)
        removed = rendered.removed
        if source.rgb:
            # An RGB layer has no negative values, so zero is moved to mid-grey.
            shades = np.clip(removed[..., :3] / (2 * limit) + 0.5, 0, 1)
            removed = np.rint(_GREY_LEVELS * shades).astype(np.uint8)
        placement = _placement(source, [part.start for part in wanted.window[: source.ndim]])
        if self.layers and (source is not self._source or self.layers[0].ndim != source.ndim):
            self.clear()
        if not self.layers:
            self._add(source, (rendered.denoised, removed), placement)
        else:
            for layer, pixels in zip(self.layers, (rendered.denoised, removed), strict=True):
                for name, value in placement.items():
                    if not _same(getattr(layer, name), value):
                        setattr(layer, name, value)
                layer.data = pixels
        if not source.rgb:
            self.layers[1].contrast_limits = (-limit, limit)

    def follow(self, beside: bool) -> None:
        """Keep the result drawn like its source, and beside it or over it."""
        if self._source not in list(self._viewer.layers):
            self.clear()
            return
        for name in "contrast_limits", "gamma", "colormap":
            if getattr(self.layers[0], name) != (value := getattr(self._source, name)):
                setattr(self.layers[0], name, value)
        if beside != self._beside:
            self._beside = self.layers[1].visible = beside
            self._viewer.canvas.grid.enabled = beside or self._had_grid

    def clear(self) -> None:
        if self.layers and not self._had_grid:
            self._viewer.canvas.grid.enabled = False
        if present := [layer for layer in self.layers if layer in self._viewer.layers]:
            # napari collects garbage after each batch of removals, which takes a moment.
            with self._viewer.layers.batched_update():
                for layer in present:
                    self._viewer.layers.remove(layer)
        self._source, self._beside, self.layers = None, False, ()

    def _add(self, source: Image, pixels: tuple[Any, Any], placement: dict[str, Any]) -> None:
        layers = self._viewer.layers
        selected, self._had_grid = set(layers.selection), self._viewer.canvas.grid.enabled
        shared = {"rgb": source.rgb, "axis_labels": source.axis_labels, **placement}
        self.layers = (
            Image(pixels[0], name="denoised", **shared),
            Image(pixels[1], name="removed", visible=False, **shared),
        )
        for layer in self.layers:
            layer.name_overlay.visible = True
        layers.extend(self.layers)
        self._source, layers.selection = source, selected


def _placement(source: Image, corner: list[int]) -> dict[str, Any]:
    """The source's transforms, shifted so that a window's first pixel lies at `corner`."""
    start = source.affine.inverse(source.data_to_world(corner))
    names = "scale", "rotate", "shear", "units"
    kept = {name: getattr(source, name) for name in names}
    return kept | {"affine": source.affine.affine_matrix, "translate": start}


def _same(old: Any, new: Any) -> bool:
    return np.array_equal(getattr(old, "affine_matrix", old), new)


def _limit_of(removed: np.ndarray) -> float:
    """The size of difference that is drawn as black or white."""
    sizes = np.abs(removed[removed != 0])
    return 4 * float(sizes.mean(dtype=np.float64)) if sizes.size else 1
