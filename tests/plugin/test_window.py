"""The panel in a real napari window. `scripts/test-napari` runs these."""

import os
import shlex
import threading

import dask.array as da
import numpy as np
import pytest
import tifffile

import nlm_stream as nlm
from nlm_stream.cli.main import main

if not os.environ.get("NLM_STREAM_WINDOW"):
    pytest.skip("these need napari and a screen", allow_module_level=True)

import napari
from qtpy.QtWidgets import QApplication

PATIENCE = 120_000


def noisy(*shape):
    squares = (np.indices(shape) // 16).sum(axis=0) % 2
    return np.random.default_rng(0).poisson(40 + 100 * squares).astype(np.uint16)


@pytest.fixture(scope="module")
def window(qapp):
    viewer = napari.Viewer()
    viewer.window.resize(1300, 800)
    yield viewer
    viewer.close()


@pytest.fixture
def viewer(window):
    yield window
    window.layers.clear()
    window.dims.ndisplay = 2


@pytest.fixture
def panel(viewer, tmp_path, monkeypatch):
    """Found as a user's napari finds it, through the installed manifest."""
    monkeypatch.chdir(tmp_path)
    dock, panel = viewer.window.add_plugin_dock_widget("nlm-stream", "Denoise")
    panel.controls.method.setCurrentText("classic")
    yield panel
    viewer.window.remove_dock_widget(dock)


@pytest.fixture
def shown(viewer, panel, qtbot):
    """Waits until the view is denoised. Returns the result and its place in the layer's data."""

    def shown():
        def settled():
            panel._look()
            return not panel._background.busy

        qtbot.wait(50)
        qtbot.waitUntil(settled, timeout=PATIENCE)
        assert "denoised" in viewer.layers, panel.status.text()
        result, source = viewer.layers["denoised"], panel.controls.chosen_layer
        corner = np.rint(source.world_to_data(result.data_to_world([0] * result.ndim))).astype(int)
        place = (slice(at, at + n) for at, n in zip(corner, result.data.shape, strict=False))
        return result.data, tuple(place)

    return shown


@pytest.fixture
def run_job(panel, qtbot):
    def run_job(output):
        panel.job.output.setText(output)
        panel.job.run.click()
        qtbot.waitUntil(panel.job.run.isEnabled, timeout=PATIENCE)
        return panel.job.status.text()

    return run_job


@pytest.fixture
def copied(panel, qtbot):
    def copied(output):
        panel.job.output.setText(output)
        panel.job.status.clear()
        panel.job.copy.click()
        qtbot.waitUntil(lambda: panel.job.status.text().startswith("Copied"), timeout=PATIENCE)
        return shlex.split(QApplication.clipboard().text())

    return copied


def pixels_of(path):
    return np.asarray(nlm.open_image(path).data)


def test_the_view_follows_the_settings_with_one_fit_a_method(viewer, panel, shown, monkeypatch):
    fits, fit = [], nlm.fit
    monkeypatch.setattr(nlm, "fit", lambda *given, **k: fits.append(given[1]) or fit(*given, **k))
    image = noisy(200, 300)
    viewer.add_image(image)
    result, place = shown()
    assert np.array_equal(result, nlm.denoise(image, "classic")[place])
    assert np.array_equal(viewer.layers["removed"].data, image[place].astype(float) - result)
    assert panel.controls.strength.value() == 0.8

    for strength in 0.5, 0.9, 1.4:
        panel.controls.strength.setValue(strength)
    assert np.array_equal(shown()[0], nlm.denoise(image, "classic", strength=1.4)[place])
    panel.controls.method.setCurrentText("ct")
    assert np.array_equal(shown()[0], nlm.denoise(image, "ct")[place])
    assert fits == ["classic", "ct"]


def test_the_result_is_drawn_exactly_over_its_source(viewer, panel, shown):
    """Stripes have no noise, so the canvas must look the same with the result and without."""
    image = np.repeat(np.arange(400) // 20 % 3 * 100, 500).reshape(400, 500).astype(np.uint8)
    layer = viewer.add_image(image, scale=(2, 3), translate=(70, -30), rotate=20)
    panel.controls.beside.setChecked(False)
    viewer.scene.camera.zoom *= 5
    result, _ = shown()
    assert result.size < image.size / 4
    viewer.layers["denoised"].name_overlay.visible = False
    before = viewer.screenshot(flash=False)
    layer.visible = False
    assert before[..., 0].std() > 50
    assert (viewer.screenshot(flash=False) != before).mean() < 0.002


def test_a_movie_follows_its_slider_and_axes(viewer, panel, shown):
    movie = noisy(5, 64, 80)
    viewer.add_image(movie)
    shown()
    panel.controls.axes.setText("tyx")
    panel.controls.axes.editingFinished.emit()
    viewer.dims.set_current_step(0, 4)
    result, place = shown()
    assert place[0] == slice(4, 5)
    assert np.array_equal(result, nlm.denoise(movie, "classic", axes="tyx")[place])

    panel.controls.axes.setText("tx")
    panel.controls.axes.editingFinished.emit()
    with pytest.raises(AssertionError, match="has 2 letters"):
        shown()


def test_a_colour_image_is_shown_in_colour(viewer, shown):
    image = noisy(60, 70, 3).astype(np.uint8)
    viewer.add_image(image, rgb=True)
    result, place = shown()
    assert np.array_equal(result, nlm.denoise(image, "classic")[place])
    assert viewer.layers["removed"].data.mean() == pytest.approx(127.5, abs=5)


def test_a_lazy_pyramid_is_read_in_part_and_off_the_windows_thread(viewer, panel, shown):
    chunk, read = noisy(8, 128, 128), {}

    def make(block_id=None):
        read[block_id] = threading.current_thread()
        return chunk

    full = da.map_blocks(make, chunks=((8,) * 256, (128,) * 16, (128,) * 16), meta=chunk[:0])
    viewer.add_image([full, da.zeros((2048, 256, 256), dtype="u2")], contrast_limits=(0, 200))
    viewer.layers[0].locked_data_level = 1
    read.clear()
    viewer.scene.camera.zoom = 4
    result, place = shown()
    assert len(read) < full.npartitions / 50
    assert threading.main_thread() not in read.values()
    model = nlm.fit(full, "classic")
    around = tuple(slice(part.start - 16, part.stop + 16) for part in place)
    assert np.array_equal(result, nlm.denoise(full[around].compute(), model)[(np.s_[16:-16],) * 3])


def test_the_view_the_job_and_the_command_agree(viewer, panel, shown, run_job, copied):
    metadata = {"axes": "ZCYX", "spacing": 2, "unit": "um"}
    pixels = noisy(6, 2, 48, 56)
    tifffile.imwrite("my scan.tif", pixels, imagej=True, resolution=(2, 2), metadata=metadata)
    viewer.open("my scan.tif", plugin="nlm-stream")
    shown()
    panel.controls.layer.setCurrentIndex(1)
    panel.controls.strength.setValue(1.2)
    result, (z, y, x) = shown()
    assert run_job("job.zarr").startswith("Wrote")
    assert np.array_equal(result, pixels_of("job.zarr")[z, 1, y, x])
    whole = nlm.denoise(pixels, "classic", strength=1.2, axes="zcyx", voxel_size=(2, 0.5, 0.5))
    assert np.array_equal(pixels_of("job.zarr"), whole)
    assert main(copied("command.zarr")[1:]) == 0
    assert np.array_equal(pixels_of("command.zarr"), pixels_of("job.zarr"))
    assert "exists" in run_job("job.zarr")


def test_a_layer_of_another_reader_stands_for_its_file_until_edited(viewer, shown, copied, run_job):
    tifffile.imwrite("a.tif", noisy(60, 70))
    (layer,) = viewer.open("a.tif", plugin="napari")
    shown()
    assert os.path.samefile(copied("b.tif")[2], "a.tif")  # noqa: PTH121
    layer.data[0, 0] += 1
    layer.scale = (2, 0.5)
    run_job("b.tif")
    assert np.array_equal(
        pixels_of("b.tif"), nlm.denoise(layer.data, "classic", voxel_size=(2, 0.5))
    )
    words = copied("b.tif")
    assert (words[2], words[-2:]) == ("IN", ["--voxel-size", "2.0,0.5"])


def test_a_cancelled_job_leaves_no_output_and_resumes(viewer, panel, qtbot, run_job):
    frame, go_on = noisy(1, 512, 512), threading.Event()

    def make():
        if panel.job._progress._stage == "denoising":
            go_on.wait(PATIENCE / 1000)
        return frame

    panel.controls.live.setChecked(False)
    movie = da.map_blocks(make, chunks=((1,) * 8, (512,), (512,)), meta=frame[:0])
    viewer.add_image(movie, axis_labels=list("tyx"), contrast_limits=(0, 200))
    qtbot.waitUntil(lambda: panel.controls.chosen_layer is not None)
    panel.job.output.setText("out.zarr")
    panel.job.run.click()
    qtbot.waitUntil(lambda: "denoising" in panel.job.status.text(), timeout=PATIENCE)
    panel.job.cancel.click()
    go_on.set()
    qtbot.waitUntil(panel.job.run.isEnabled, timeout=PATIENCE)
    assert panel.job.status.text().startswith("Cancelled")
    assert sorted(os.listdir())[0] == "out.zarr.partial"  # noqa: PTH208
    assert "already done" in run_job("out.zarr")


def test_the_viewer_is_left_as_it_was(viewer, panel, shown, qtbot):
    layer = viewer.add_image(noisy(6, 50, 60))
    shown()
    assert viewer.canvas.grid.enabled
    assert viewer.layers.selection.active is layer
    viewer.dims.ndisplay = 3
    qtbot.waitUntil(lambda: len(viewer.layers) == 1)
    viewer.dims.ndisplay = 2
    shown()
    viewer.layers.remove("removed")
    qtbot.waitUntil(lambda: not panel.controls.live.isChecked())
    panel.controls.live.setChecked(True)
    shown()
    panel.hide()
    assert list(viewer.layers) == [layer]
    assert not viewer.canvas.grid.enabled


def test_the_preview_goes_on_when_one_image_replaces_another(viewer, shown):
    for shape in (50, 60), (6, 40, 30):
        viewer.layers.clear()
        viewer.add_image(noisy(*shape))
        assert shown()[0].ndim == len(shape)
