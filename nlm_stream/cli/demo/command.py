"""`nlm-stream demo`: denoise a phantom whose truth is known, from zarr to zarr."""

from pathlib import Path

import numpy as np
import zarr

import nlm_stream as nlm
from nlm_stream.cli.console import Console
from nlm_stream.cli.demo.phantom import Volume, phantom
from nlm_stream.previews.picture import Contrast, Panel, View, draw, draw_views
from nlm_stream.terminal import duration

_SHAPE = (64, 252, 252)
_TILE = (64, 126, 126)


def run_demo(folder: Path, console: Console) -> None:
    """Write `noisy.zarr`, `denoised.zarr` and `demo.png` into `folder`."""
    source, destination, picture = (folder / n for n in ("noisy.zarr", "denoised.zarr", "demo.png"))
    truth, noisy = phantom(_SHAPE)
    console.say(f"Made a noisy phantom: {source}")
    zarr.create_array(
        source, data=noisy, chunks=_TILE, dimension_names=("z", "y", "x"), overwrite=True
    )
    # Kernels are compiled on first use, which says nothing about their speed.
    model = nlm.fit(source)
    nlm.denoise_file(source, destination, model, dry_run=True, overwrite=True, tile=_TILE)
    report = nlm.denoise_file(
        source, destination, tile=_TILE, overwrite=True, progress=console.progress
    )
    denoised = np.asarray(nlm.open_image(destination).data)
    before, after = _psnr(noisy, truth), _psnr(denoised, truth)
    contrast = Contrast.showing(noisy[len(noisy) // 2])

    def panel(title: str, volume: np.ndarray, psnr: float) -> Panel:
        middle = volume[len(volume) // 2, ..., None].astype(np.float64)
        drawn = draw_views([View(middle, (2, 2))], contrast)
        return Panel(title, f"PSNR {psnr:.1f} dB", drawn, str(contrast))

    picture.write_bytes(draw([[panel("noisy", noisy, before), panel("denoised", denoised, after)]]))
    console.result(
        f"PSNR before: {before:.1f} dB\n"
        f"PSNR after:  {after:.1f} dB\n"
        f"Throughput:  {noisy.size / report.seconds / 1e6:.1f} megavoxels/s "
        f"({report.tiles} tiles in {duration(report.seconds)})\n"
        f"Picture:     {picture}"
    )


def _psnr(image: np.ndarray, truth: Volume) -> float:
    return float(10 * np.log10(np.ptp(truth) ** 2 / np.mean((image - truth) ** 2, dtype=float)))
