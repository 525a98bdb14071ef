"""The public function `preview`, and the `Preview` that it returns."""

import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Unpack

from numpy.typing import NDArray

from nlm_stream.engine.output.staging.guards import check_apart, with_links
from nlm_stream.errors import InputError
from nlm_stream.methods.base import Method
from nlm_stream.methods.model.model import Model
from nlm_stream.options import DenoiseOptions, ImageLike, MethodName, Numbers, takes_options
from nlm_stream.previews.comparison import Comparison, compare
from nlm_stream.previews.figure import draw_comparison
from nlm_stream.previews.regions import spell
from nlm_stream.storage.files import replace_file


class Preview:
    """Part of an image, before and after. `preview` returns one, and a notebook draws it.

    In a large region of a volume, only the three planes in the picture have been denoised. The
    rest is read and denoised when `original` or `results` is first used.
    """

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison

    @property
    def region(self) -> tuple[slice, ...]:
        """The part that is shown, as a slice for each axis of the image."""
        return self._comparison.region

    @cached_property
    def original(self) -> NDArray[Any]:
        """That part of the image, after any correction by `flat` and `dark`."""
        return self._comparison.whole_original()

    @cached_property
    def results(self) -> dict[str, NDArray[Any]]:
        """Exactly the pixels that `denoise` gives there, under a label for each setting.

        Methods come in the order given, and within each the strengths.
        """
        return self._comparison.whole_results()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the picture as a PNG file. It replaces an older file, but never an input."""
        file = Path(path).expanduser()
        if file.suffix.lower() != ".png" or "://" in os.fspath(path):
            raise InputError(f"Cannot write {path}. Name a local file that ends in .png.")
        check_apart([str(file)], with_links(self._comparison.request.files))
        picture = self._repr_png_()
        try:
            replace_file(file, picture)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Name another.") from error

    def _repr_png_(self) -> bytes:
        return draw_comparison(self._comparison)

    def __repr__(self) -> str:
        labels = [trial.label for trial in self._comparison.trials]
        return f"<Preview of [{spell(self.region)}]: {'; '.join(labels)}>"


@takes_options
def preview(  # type: ignore[misc]  # its `strength` takes more than the option of that name
    image: ImageLike,
    method: MethodName | Method | Model | Sequence[MethodName | Method | Model] = "auto",
    *,
    region: str | Sequence[slice | int] | None = None,
    contrast: tuple[float, float] | None = None,
    strength: Numbers = None,
    **options: Unpack[DenoiseOptions],
) -> Preview:
    """Denoise a small part of an image, to judge the result or to compare settings by eye.

    It takes seconds at any size, and the pixels are those that the whole job would write. For
    each channel the picture has the original, the results, what each removed, and the noise that
    is measured there beside the fitted model. What was removed should be grain alone: if it shows
    the image's structure, lower `strength`.

    Parameters
    ----------
    image
        A path, or anything that `denoise` takes.
    method, strength
        As for `denoise`, or lists: each method runs at each strength, up to 8 results in all.
    region
        A slice or an index for each axis, or for each spatial one, which shows the first frame.
        It holds one frame, and up to 2048 pixels along each axis. The default is the part with
        the most structure among some that are spread over the image.
    contrast
        The values drawn as black and white. By default they suit each channel.
    {options}

    Examples
    --------
    >>> import numpy as np
    >>> noisy = np.random.default_rng(0).normal(100, 5, (300, 400))
    >>> view = preview(noisy, "classic", strength=[0.6, 1], region=np.s_[:50, 100:180])
    >>> {label: pixels.shape for label, pixels in view.results.items()}
    {'classic, strength 0.6': (50, 80), 'classic, strength 1.0': (50, 80)}
    """
    return Preview(
        compare(image, method, region=region, contrast=contrast, strength=strength, **options)
    )
