"""How soon a view of 512 x 512 follows a change of strength, beside `denoise` of those pixels.

The clock stops when the layers hold the result, since Xvfb paints without a graphics card.
It needs napari and a screen: xvfb-run -a .venv-napari/bin/python scripts/benchmarks/viewer.py
With --quick it counts CPU time, which other programs disturb less.
"""

import sys
import time

import napari
import numpy as np
from common import print_table
from qtpy.QtCore import QEventLoop
from qtpy.QtTest import QTest

import nlm_stream as nlm
from nlm_stream.cli.demo.phantom import phantom

QUICK = "--quick" in sys.argv
clock = time.process_time if QUICK else time.perf_counter


def milliseconds(action):
    times = []
    for strength in np.linspace(0.7, 1.4, 8 if QUICK else 36).round(2).tolist():
        QTest.qWait(200)
        started = clock()
        action(strength)
        times.append(clock() - started)
    return 1000 * float(np.median(times))


def main():
    image = phantom((1, 512, 512))[1][0]
    viewer = napari.Viewer()
    viewer.add_image(image)
    viewer.scene.camera.zoom = 0.25
    _, panel = viewer.window.add_plugin_dock_widget("nlm-stream", "Denoise")
    loop = QEventLoop()
    panel._background.returned.connect(loop.quit)
    loop.exec()

    def follow(strength):
        panel.controls.strength.setValue(strength)
        loop.exec()
        assert viewer.layers["denoised"].data.shape == image.shape

    view = milliseconds(follow)
    viewer.close()
    alone = milliseconds(lambda strength: nlm.denoise(image, strength=strength))
    print_table(["denoise, ms", "the view, ms", "ratio"], [[alone, view, view / alone]])


if __name__ == "__main__":
    main()
