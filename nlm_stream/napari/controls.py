"""The form that picks a layer and the settings."""

from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QCheckBox, QComboBox, QFormLayout, QLabel, QLineEdit, QWidget
from superqt import QLabeledDoubleSlider
from superqt.utils import signals_blocked

from nlm_stream.methods.registry import FILTERS
from nlm_stream.napari.live import Rendered
from nlm_stream.napari.settings import Settings
from nlm_stream.options import declared

_STRENGTHS = 0.1, 3.0
_NOISES = "auto", "gaussian", "poisson", "rician"
_TIME_RADII = {"0": None, "auto": "auto", **{str(n): n for n in (1, 2, 3, 4, 6, 8)}}


class Controls(QWidget):
    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.layer, self.method, self.noise, self.time_radius = (QComboBox() for _ in range(4))
        self.axes = QLineEdit()
        self.strength = QLabeledDoubleSlider(Qt.Orientation.Horizontal)
        self.hot_pixels, self.live, self.beside = (QCheckBox() for _ in range(3))
        self._layers: list[tuple[Any, str]] = []
        self._axes = ""
        self._strength: float | None = None

        self.layer.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.method.addItems(FILTERS)
        self.noise.addItems(_NOISES)
        self.time_radius.addItems(_TIME_RADII)
        self.strength.setRange(*_STRENGTHS)
        self.strength.setSingleStep(0.05)
        self.strength.setValue(1)
        self.live.setChecked(True)
        self.beside.setChecked(True)

        form = QFormLayout(self)
        form.setContentsMargins(0, 0, 0, 0)
        for name in "layer", "axes", "method", "strength", "noise", "time_radius", "hot_pixels":
            form.addRow(name.replace("_", " "), getattr(self, name))
            if name in declared():
                # As rich text, a tooltip wraps.
                getattr(self, name).setToolTip(Qt.convertFromPlainText(declared()[name].help))
        form.addRow("preview", self.live)
        form.addRow("side by side", self.beside)

        self.layer.currentIndexChanged.connect(self._layer_picked)
        self.method.currentIndexChanged.connect(self._method_picked)
        self.strength.valueChanged.connect(self._strength_moved)
        self.axes.editingFinished.connect(self._axes_typed)
        for choice in self.noise, self.time_radius:
            choice.currentIndexChanged.connect(self.changed)
        for switch in self.hot_pixels, self.live, self.beside:
            switch.toggled.connect(self.changed)

    @property
    def chosen_layer(self) -> Any:
        return self._layers[self.layer.currentIndex()][0] if self._layers else None

    @property
    def settings(self) -> Settings:
        return Settings(
            self.method.currentText(),
            self._strength,
            self.noise.currentText(),
            self._axes,
            _TIME_RADII[self.time_radius.currentText()],
            self.hot_pixels.isChecked(),
        )

    def offer(self, layers: list[Any], preferred: Any) -> None:
        """List these layers, and stay on the chosen one while it is among them."""
        named = [(layer, layer.name) for layer in layers]
        if named == self._layers:
            return
        before, self._layers = self.chosen_layer, named
        visible = [layer for layer in layers if layer.visible]
        ranked = [layer for layer in (before, preferred, *visible, *layers) if layer in layers]
        with signals_blocked(self.layer):
            self.layer.clear()
            self.layer.addItems([name for _, name in named])
            self.layer.setCurrentIndex(layers.index(ranked[0]) if layers else -1)
        if self.chosen_layer is not before:
            self._forget_axes()

    def show_choices(self, rendered: Rendered) -> None:
        """Show what was chosen automatically, without making it the user's choice."""
        self.axes.setPlaceholderText(rendered.axes)
        self.time_radius.setEnabled("t" in rendered.axes)
        if (
            self._strength is None
            and rendered.strength
            and rendered.wanted.settings == self.settings
        ):
            with signals_blocked(self.strength):
                self.strength.setValue(rendered.strength)

    def _layer_picked(self) -> None:
        self._forget_axes()
        self.changed.emit()

    def _forget_axes(self) -> None:
        self._axes = ""
        self.axes.clear()
        self.axes.setPlaceholderText("")

    def _axes_typed(self) -> None:
        self._axes = self.axes.text().strip()
        self.changed.emit()

    def _method_picked(self) -> None:
        self._strength = None  # Each method has its own scale and default.
        self.changed.emit()

    def _strength_moved(self, strength: float) -> None:
        self._strength = round(strength, 2)
        self.changed.emit()


def text_label() -> QLabel:
    """One that wraps, can be copied from, and never takes a file's name for markup."""
    label = QLabel()
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    return label
