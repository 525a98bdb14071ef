"""Compare Bayes with BM3D, BM4D and Auto, and print the tables of docs/bayes.md.

It reads the test images from the folder that NLM_STREAM_DATA names. The `bm3d` and `bm4d` packages
allow only non-commercial use, so nothing here installs them, and their columns stay empty unless
they can be imported. With them, the full run takes about ten minutes.
"""

import argparse
import importlib
import time
from functools import partial

import nibabel
import numpy as np
from common import add_noise, data_folder, print_table, psnr
from PIL import Image

import nlm_stream as nlm

SET12 = (
    *("cameraman", "house", "peppers", "starfish", "monarch", "airplane", "parrot"),
    *("lena", "barbara", "boat", "man", "couple"),
)


def picture(path):
    return np.asarray(Image.open(path), np.float32)


def photographs(*names):
    return [picture(data_folder() / "classic" / f"{name}.png") for name in names]


def brain():
    volume = nibabel.load(data_folder() / "real" / "mri" / "mni152_t1_2009a.nii.gz")
    return [np.asarray(volume.dataobj[60:124, 80:144, 70:134], np.float32)]


def bone():
    volume = nlm.open_image(data_folder() / "real" / "ct" / "bone_slices")
    return [np.asarray(volume.data[68:132, 68:132, 68:132], np.float32)]


def bayes(noisy, sigma):
    return nlm.denoise(noisy, "bayes", sigma=sigma, workers=1)


def measure(denoise, truths, sigma):
    """The mean PSNR, and the CPU seconds for all the images."""
    images = [add_noise(truth, sigma) for truth in truths]
    start = time.process_time()
    results = [denoise(noisy, sigma) for noisy in images]
    seconds = time.process_time() - start
    return np.mean(list(map(psnr, truths, results))), seconds


def against_peer(name, truths, sigma):
    peer = "bm3d" if truths[0].ndim == 2 else "bm4d"
    score, seconds = measure(bayes, truths, sigma)
    try:
        denoise = getattr(importlib.import_module(peer), peer)
    except ImportError:
        return name, sigma, peer, score, "", seconds, "", ""
    peer_score, peer_seconds = measure(denoise, truths, sigma)
    ratio = f"1/{peer_seconds / seconds:.0f}"
    return name, sigma, peer, score, peer_score, seconds, peer_seconds, ratio


def against_auto():
    rows = []
    for path in sorted((data_folder() / "real" / "fluorescence" / "fmd").glob("*_noisy.png")):
        name = path.name.removesuffix("_noisy.png")
        noisy, truth = picture(path), picture(path.with_name(f"{name}_gt.png")).astype(float)
        # The truth is an average of frames, whose gain and offset differ a little from this one's.
        truth = np.polyval(np.polyfit(truth.ravel(), noisy.ravel(), 1), truth)
        results = map(partial(nlm.denoise, noisy), ("bayes", "auto"))
        rows.append((name, *(psnr(truth, result) for result in results)))
    return [*rows, ("mean", *np.mean([row[1:] for row in rows], axis=0))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one image and one volume: a minute")
    quick = parser.parse_args().quick

    bayes(add_noise(np.zeros((40, 40)), 1), 1)  # compiles, or loads the compiled code
    if quick:
        cases = [("lena", photographs("lena"), 25), ("MNI crop", brain(), 25)]
    else:
        cases = [("Set12", photographs(*SET12), sigma) for sigma in (15, 25, 50)]
        cases += [("MNI crop", brain(), sigma) for sigma in (10, 25)]
        cases += [("bone, 64³", bone(), sigma) for sigma in (10, 25)]
    header = (
        "Data",
        "Sigma",
        "Peer",
        "Bayes, dB",
        "Peer, dB",
        "Bayes, CPU s",
        "Peer, CPU s",
        "Ratio",
    )
    print_table(header, [against_peer(*case) for case in cases])
    if not quick:
        print_table(("Fluorescence pair", "Bayes, dB", "Auto, dB"), against_auto())


if __name__ == "__main__":
    main()
