"""What makes a job this one: its options, its input, and what the input says of itself."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np

from nlm_stream.engine.first_pass.sampling import first_sample
from nlm_stream.engine.job.checksums import CHECKSUM, fingerprint_of, sum_of
from nlm_stream.engine.job.spec import JobSpec
from nlm_stream.engine.output.staging.manifest import identity_of
from nlm_stream.engine.progress import silent
from nlm_stream.engine.runners.runner import Runner
from nlm_stream.errors import InputError, ProcessingError
from nlm_stream.formats.raster import Pixels
from nlm_stream.methods.model.model import Model, to_document
from nlm_stream.methods.registry import name_of
from nlm_stream.options import identity_part


@dataclass
class Identity:
    spec: JobSpec
    runner: Runner

    def parts(self) -> Iterator[dict[str, Any]]:
        """What a resume must repeat. The pixels come last, since they must be read."""
        yield self._options
        yield self._pixels

    def of_input(self, thorough: bool) -> str:
        """The start of the digest in the output's record. A `thorough` one covers every pixel."""
        return self._fingerprint + (self._all_input if thorough else "")

    def of_result(self, result: Pixels, thorough: bool) -> str:
        """The rest of the digest, if its start covers every pixel."""
        return self._all_of(result) if thorough or self._is_sampled_whole else ""

    def objection(self, recorded: str) -> str:
        """Why the existing output, with this digest, is not this job's. Empty if it is."""
        output, rest = self.spec.output, recorded.removeprefix(self._fingerprint)
        if rest == recorded or (rest and not rest.startswith(self._all_input)):
            return "it was made from another input, with other options or by another release"
        try:
            levels = output.published()
            full, *_ = map(self._all_of, levels)
        except (InputError, ProcessingError):
            return "part of it is missing or damaged"
        if math.prod(levels[0].shape) != math.prod(output.shapes[0]):
            return "part of it is missing"
        if rest and not rest.endswith(full):
            return "its pixels have changed since it was written"
        if not rest:
            self.spec.request.warn(
                "The output was not made by a batch, so its record covers only a sample of the "
                "input, which is unchanged. If other pixels have changed, delete the output."
            )
        return ""

    @cached_property
    def _fingerprint(self) -> str:
        """Of the options, the input's sample and all metadata that the output may hold."""
        result = self.spec.result
        names = sorted(PurePath(file).name for file in result.files)
        meaning = vars(result) | dict.fromkeys(("pixels", "files", "warnings", "provenance"))
        facts = self._options | self._pixels | {"release": None}
        return fingerprint_of(facts, meaning, names, self.spec.ome_name)

    @cached_property
    def _is_sampled_whole(self) -> bool:
        request = self.spec.request
        layout, fraction = request.source.layout, request.options["sample"]
        grid, count = first_sample(layout, 0, fraction, CHECKSUM.share)
        return count >= grid.total

    @cached_property
    def _all_input(self) -> str:
        if self._is_sampled_whole:
            return ""
        return fingerprint_of(self._checksums(fraction=1, progress=silent))[:8]

    def _all_of(self, pixels: Pixels) -> str:
        return fingerprint_of(sum_of(pixels, self.runner))[:8]

    @cached_property
    def _options(self) -> dict[str, Any]:
        spec, request = self.spec, self.spec.request
        source, method = request.source, request.method
        if isinstance(method, Model):
            chosen: dict[str, Any] = {"method": to_document(method)}
        else:
            chosen = {"method": name_of(method), **asdict(method)}
        # These count in their resolved form, so that two spellings of one value are one job.
        resolved = {
            "sigma": np.asarray(request.options["sigma"], object).ravel(),
            "axes": source.layout.axes,
            "slicewise": source.layout.slicewise,
            "nodata": source.nodata,
            "dtype": spec.dtype.name,
            "chunks": spec.chunks,
            "shards": spec.storage.shards,
            "levels": spec.output.shapes,
            **{name: extra.pixels.shape for name, extra in request.extras.items()},
        }
        image = source.layout.shape, request.raster.pixels.dtype.name, source.spacing, source.alpha
        return identity_of(
            **chosen | identity_part(request.options) | resolved | spec.resolved, input=image
        )

    @cached_property
    def _pixels(self) -> dict[str, Any]:
        request = self.spec.request
        # The default sample takes a moment, and is not worth a progress bar.
        progress = request.progress if request.options["sample"] else silent
        return identity_of(pixels=self._checksums(progress=progress))

    def _checksums(self, **changes: Any) -> list[int]:
        request = self.spec.request
        channels = range(request.source.layout.length("c"))
        surveys = (request.surveys(channel, self.runner) for channel in channels)
        passes: list[Any] = [each.repeat or each.image for each in surveys]
        return [replace(each, **changes)(CHECKSUM) for each in passes]
