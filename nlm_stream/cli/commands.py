"""The commands and their help. Each imports the api only once it runs, so `--help` is quick."""

import json
import time
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import click

from nlm_stream import __version__
from nlm_stream.cli import flags
from nlm_stream.cli.console import Console
from nlm_stream.cli.method_flags import method_flags, take_method, take_methods
from nlm_stream.cli.parsing import Group
from nlm_stream.cli.side_files import check_destination, claim_demo_folder
from nlm_stream.options import DenoiseOptions, FitOptions, Options
from nlm_stream.storage.files import replace_file

_SOURCE = click.Argument(["source"], metavar="IN")


@click.group(
    cls=Group,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="""\b
Examples:
  nlm-stream demo                              see it work on a phantom
  nlm-stream info scan.tif                     what is in the file?
  nlm-stream preview scan.tif preview.png      what will the result look like?
  nlm-stream denoise scan.tif clean.tif        no options are needed
  nlm-stream denoise --help                    but there are some
  nlm-stream batch scans/ clean/               a folder of separate images

Exit codes: 0 done, 1 failed while running, 2 refused with nothing written, 130 interrupted.""",
)
@click.version_option(__version__, message="nlm-stream %(version)s")
def nlm_stream() -> None:
    """Denoise images and volumes of any size by non-local means."""


@nlm_stream.command(
    params=[
        _SOURCE,
        click.Argument(["destination"], metavar="OUT"),
        *method_flags(),
        *flags.beside_the_method(Options),
        flags.SCHEDULER,
        *flags.messages("print the report to stdout as JSON"),
    ],
    epilog="""
Examples:
  nlm-stream denoise scan.tif clean.tif
  nlm-stream denoise slices/ clean.ome.zarr --memory 2GB
  nlm-stream denoise 'slices/rec_*.tif' clean/ --strength 0.8
  nlm-stream denoise brain.nii.gz clean.nii.gz --method bayes --noise rician
  nlm-stream denoise movie.tif clean.tif --axes tyx --method classic --sigma 20
  nlm-stream denoise plate.ome.zarr clean.ome.zarr --series all
  nlm-stream denoise scan.zarr clean.zarr --scheduler tcp://host:8786
""",
)
@click.pass_obj
def denoise(
    console: Console,
    source: str,
    destination: str,
    scheduler: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Denoise an image or a volume.

    IN is a TIFF of any kind, a folder or quoted pattern of slices, zarr or OME-Zarr (also s3://),
    CZI, ND2, LIF, DICOM, Imaris, N5, NRRD, FITS, NIfTI, MRC, PNG, JPEG, .npy, or HDF5 as file.h5 or
    file.h5/path/to/data. For a folder of separate images, use batch.

    OUT's suffix picks its format: .tif, .ome.tif, .zarr, .ome.zarr, .png, .nii, .nii.gz, .mrc,
    .h5, or none for a folder of TIFF slices.

    The noise is measured, so no option is needed. If a job stops, the same command resumes it.
    """
    method = take_method(options)
    from nlm_stream import api

    if not options["dry_run"]:
        console.after_interruption = "Run the same command again to resume."
    with _cluster(scheduler) as client:
        report = api.denoise_file(
            source,
            destination,
            method,
            client=client,
            progress=console.progress,
            **flags.given(options),
        )
    if as_json:
        console.result(json.dumps(report.to_dict(), indent=2))
    elif options["dry_run"]:
        console.result(str(report))
    else:
        console.say(str(report))


@nlm_stream.command(
    params=[
        click.Argument(["sources"], metavar="IN...", nargs=-1, required=True),
        click.Argument(["folder"], metavar="FOLDER"),
        flags.SUFFIX,
        *method_flags(),
        *flags.beside_the_method(Options),
        flags.SCHEDULER,
        *flags.messages("print a list of the reports to stdout as JSON"),
    ],
    epilog="""
Examples:
  nlm-stream batch scans/ clean/
  nlm-stream batch day1/*.czi clean/ --series all --suffix .ome.zarr
  nlm-stream batch scans/ clean/ --model model.json
""",
)
@click.pass_obj
def batch(
    console: Console,
    sources: tuple[str, ...],
    folder: str,
    suffix: str | None,
    scheduler: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Denoise many separate images into a folder.

    IN is some images, or one folder, which stands for the image files and zarr stores directly in
    it. Each output has its input's name. Each image's noise is measured, unless --model is given.

    A bad file does not stop the others. The same command again does only what is missing.
    """
    method = take_method(options)
    from nlm_stream import api
    from nlm_stream.engine.job.report import summary

    started = time.perf_counter()
    if not options["dry_run"]:
        console.after_interruption = "Run the same command again to do the rest."
    with _cluster(scheduler) as client:
        reports = api.denoise_files(
            sources if len(sources) > 1 else sources[0],
            folder,
            method,
            suffix=suffix,
            client=client,
            progress=console.progress,
            **flags.given(options),
        )
    if as_json:
        console.result(json.dumps([report.to_dict() for report in reports], indent=2))
    else:
        text = summary(reports, folder, time.perf_counter() - started)
        (console.result if options["dry_run"] else console.say)(text)


@nlm_stream.command(
    params=[
        _SOURCE,
        click.Argument(["destination"], metavar="MODEL.json"),
        *method_flags(),
        *flags.beside_the_method(FitOptions, "series", "overwrite"),
        flags.SCHEDULER,
        *flags.messages("print the model to stdout as JSON"),
    ],
    epilog="""
Examples:
  nlm-stream fit monday.tif model.json --method adaptive
  nlm-stream denoise tuesday.tif clean.tif --model model.json
""",
)
@click.pass_obj
def fit(
    console: Console,
    source: str,
    destination: str,
    series: str | None,
    overwrite: bool,
    scheduler: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Measure the noise, and save a model to use on other images.

    A model holds the method, the noise and every automatic choice, so that a series of images is
    treated alike. It does not hold --mask, --nodata, --flat or --dark: give those each time.
    """
    method = take_method(options)
    path = check_destination(destination, ".json", source, options, overwrite)
    from nlm_stream import api

    with _cluster(scheduler) as client:
        image = api.open_image(source, series=series)
        model = api.fit(
            image, method, client=client, progress=console.progress, **flags.given(options)
        )
    model.save(path)
    console.result(path.read_text(encoding="utf-8").strip() if as_json else str(model))
    console.say(f"Saved {destination}. Use it with: nlm-stream denoise IN OUT --model {path}")


@nlm_stream.command(
    params=[
        _SOURCE,
        click.Argument(["destination"], metavar="OUT.png"),
        *flags.PICTURE,
        *method_flags(compare=True),
        *flags.beside_the_method(DenoiseOptions, "series", "overwrite", "memory", "tile"),
        *flags.messages("print the region, contrast and forecasts as JSON"),
    ],
    epilog="""
Examples:
  nlm-stream preview scan.tif preview.png
  nlm-stream preview scan.tif preview.png --strength 0.7,1,1.4 --overwrite
  nlm-stream preview slices/ methods.png --method auto,bayes --region 40:100,0:200,300:500
""",
)
@click.pass_obj
def preview(
    console: Console,
    source: str,
    destination: str,
    region: str | None,
    contrast: tuple[float, float] | None,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Draw a small part before and after, to compare settings.

    For each channel the picture has the original, the result, what was removed, and the noise
    measured there beside the fitted model. A volume has three orthogonal views. The pixels are
    those that denoise would write. Several methods or strengths stand side by side, each with its
    time for the whole image.

    What was removed should be grain alone, which may be stronger where the image is bright. If it
    has light or dark lines, lower --strength. If the result is still grainy, raise it.
    """
    methods = take_methods(options)
    path = check_destination(destination, ".png", source, options, overwrite)
    from nlm_stream.previews.comparison import compare
    from nlm_stream.previews.figure import draw_comparison

    given = flags.given(options)
    comparison = compare(
        source, methods, region=region, contrast=contrast, progress=console.progress, **given
    )
    replace_file(path, draw_comparison(comparison))
    console.result(json.dumps(comparison.to_dict(), indent=2) if as_json else str(comparison))
    console.say(f"Saved {destination}.")


@nlm_stream.command(
    params=[
        _SOURCE,
        *flags.of("series", "axes"),
        *flags.messages("print a list of the images as JSON"),
    ],
    epilog="""
Examples:
  nlm-stream info scan.tif
  nlm-stream info plate.ome.zarr --series B/2/0
""",
)
@click.pass_obj
def info(console: Console, source: str, as_json: bool, **options: Any) -> None:
    """Print what is in a file: its images, axes, type and voxel size."""
    from nlm_stream.cli.info import describe_file
    from nlm_stream.describe import describe

    console.quiet = True  # The result itself says where axes were guessed.
    images = describe(source, **options)
    console.result(json.dumps(images, indent=2) if as_json else describe_file(source, images))


@nlm_stream.command(
    params=[click.Argument(["folder"], default="nlm-stream-demo", type=Path), *flags.messages()],
)
@click.pass_obj
def demo(console: Console, folder: Path) -> None:
    """Denoise a synthetic volume, and print the gain and the speed.

    It writes noisy.zarr, denoised.zarr and the picture demo.png into FOLDER, by default
    nlm-stream-demo.
    """
    claim_demo_folder(folder)
    from nlm_stream.cli.demo.command import run_demo

    run_demo(folder, console)


def _cluster(scheduler: str | None) -> AbstractContextManager[Any]:
    if scheduler is None:
        return nullcontext()
    from nlm_stream.engine.runners.cluster import connect

    return connect(scheduler)
