"""Other implementations, each prepared as a call on one thread, or None where it cannot run."""

from functools import partial
from importlib.util import find_spec

import numpy as np
from skimage.restoration import denoise_nl_means

SIGMA = 20


def scikit_image(image, patch, search):
    options = {"h": 0.8 * SIGMA, "sigma": SIGMA, "fast_mode": True}
    return partial(denoise_nl_means, image, 2 * patch + 1, search, **options)


def opencv(image, patch, search):
    if image.ndim != 2 or not find_spec("cv2"):
        return None
    import cv2

    cv2.setNumThreads(1)
    eight_bit = np.clip(image, 0, 255).astype(np.uint8)
    return partial(cv2.fastNlMeansDenoising, eight_bit, None, SIGMA, 2 * patch + 1, 2 * search + 1)


def nlm_ispc(image, patch, search):
    if image.ndim != 2 or not find_spec("vapoursynth"):
        return None
    import vapoursynth

    core = vapoursynth.core
    core.num_threads = 1
    blank = core.std.BlankClip(None, *image.shape[::-1], format=vapoursynth.GRAYS, length=1)
    frame = blank.get_frame(0).copy()
    np.asarray(frame[0])[:] = image / 255
    clip = core.std.ModifyFrame(blank, blank, lambda n, f: frame)
    return lambda: core.nlm_ispc.NLMeans(clip, d=0, a=search, s=patch).get_frame(0)


def dipy(image, patch, search):
    if image.ndim != 3 or not find_spec("dipy"):
        return None
    from dipy.denoise.nlmeans import nlmeans

    radii = {"patch_radius": patch, "block_radius": search}
    return partial(nlmeans, image, SIGMA, rician=False, num_threads=1, method="classic", **radii)


PEERS = {"scikit-image": scikit_image, "OpenCV": opencv, "nlm-ispc": nlm_ispc, "DIPY": dipy}
