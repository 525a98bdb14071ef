"""The kind of staging that a destination needs."""

from nlm_stream.engine.output.staging.base import Staging
from nlm_stream.engine.output.staging.in_bucket import ObjectStaging
from nlm_stream.engine.output.staging.on_disk import FolderStaging
from nlm_stream.storage.locations import is_url


def staging_for(destination: str, overwrite: bool) -> Staging:
    return (ObjectStaging if is_url(destination) else FolderStaging)(destination, overwrite)
