"""Rerun each paper's experiment, and print the tables of docs/methods.md.

It reads the standard test images from the folder that NLM_STREAM_DATA names.
"""

import argparse

import numpy as np
from common import add_noise, data_folder, print_table, psnr
from PIL import Image
from skimage.data import shepp_logan_phantom
from skimage.metrics import structural_similarity

import nlm_stream as nlm

SIX_CROPS = ("bridge", "lake", "plane", "woman1", "woman2", "baboon")
STRENGTHS = np.arange(0.5, 1.65, 0.1)


def photograph(name):
    return np.asarray(Image.open(data_folder() / "classic" / f"{name}.png"), np.float32)


def centre(name):
    return photograph(name)[128:384, 128:384]


def plain(strength, patch=2, search=5, kernel="uniform"):
    return nlm.Classic(
        patch_radius=patch, search_radius=search, strength=strength, kernel=kernel, weights="plain"
    )


def ssim(truth, image):
    return structural_similarity(truth, image, data_range=255)


def score(truths, sigma, method, measure=psnr):
    results = (nlm.denoise(add_noise(truth, sigma), method, sigma=sigma) for truth in truths)
    return np.mean([measure(*pair) for pair in zip(truths, results, strict=True)])


def tuned(truths, sigma, method_at, measure=psnr):
    """The score at the one strength that does best over all of `truths`."""
    return max(score(truths, sigma, method_at(strength), measure) for strength in STRENGTHS)


def adaptive():
    published = {
        ("lena", 20): "30.27 / 30.11 / 30.48",
        ("lena", 30): "28.03 / 28.03 / 28.32",
        ("barbara", 20): "29.19 / 29.11 / 29.33",
        ("baboon", 20): "25.54 / 24.78 / 25.62",
        ("peppers512", 20): "30.39 / 30.28 / 30.55",
        ("peppers512", 30): "28.06 / 28.03 / 28.39",
    }
    rows, gains = [], []
    for (name, sigma), paper in published.items():
        halved = Image.fromarray(photograph(name)).resize((256, 256), Image.Resampling.BICUBIC)
        methods = plain(1, kernel="box"), plain(1), nlm.Adaptive(), nlm.Adaptive(scheme="full")
        *three, full = (score([np.asarray(halved)], sigma, method) for method in methods)
        gains.append(three[2] - max(three[:2]))
        rows.append(
            [f"{name}, {sigma}", paper, " / ".join(f"{n:.2f}" for n in three), full, gains[-1]]
        )
    rows.append(["mean", "", "", "", np.mean(gains)])
    print_table(["Image, sigma", "Published", "Measured", "Full scheme", "Gain"], rows)


def edge():
    truths = [centre(name) for name in ("baboon", "bridge", "lake", "barbara")]
    rows = []
    for sigma, paper in (18, "+8.9%"), (25, "+6.3%"):
        own = score(truths, sigma, nlm.Edge(), ssim)
        wide = score(truths, sigma, plain(1, 3, 10), ssim)
        best = tuned(truths, sigma, lambda strength: plain(strength, 1, 3), ssim)
        raised = [truth + 1000 for truth in truths]
        gain = score(raised, sigma, nlm.Edge()) - score(truths, sigma, nlm.Edge())
        similarities = (f"{each:.3f}" for each in (own, wide, best))
        rows.append([sigma, paper, *similarities, gain])
    header = ["Sigma", "Published gain", "`Edge`", "Plain, radii 3 and 10", "Plain, tuned"]
    print_table([*header, "dB gained at an offset of 1000"], rows)


def reduced():
    truths, rows = [centre(name) for name in SIX_CROPS], []
    for sigma, paper in (10, 1.42), (20, 1.13), (50, 1.00):
        whole = tuned(truths, sigma, lambda strength: plain(strength, 3))
        gains = (
            tuned(
                truths, sigma, lambda strength, test=test: nlm.Reduced(test=test, strength=strength)
            )
            - whole
            for test in ("centre", "intensity")
        )
        rows.append([sigma, whole, paper, *gains])
    print_table(["Sigma", "Whole patch", "Published gain", "`centre`", "`intensity`"], rows)


def prefiltered():
    truths, rows = [centre(name) for name in SIX_CROPS], []
    for sigma in 10, 20, 30, 50, 80:
        best = tuned(truths, sigma, plain)
        methods = nlm.Prefiltered(), nlm.Prefiltered(blur=1)
        rows.append([sigma, best, *(score(truths, sigma, method) - best for method in methods)])
    print_table(["Sigma", "Plain, tuned", "Gain of `Prefiltered()`", "With `blur=1`"], rows)


def ct():
    y, x = np.mgrid[-1:1:400j, -1:1:400j]
    scenes = {
        "Shepp-Logan phantom": shepp_logan_phantom(),
        "zone plate": 0.5 + 0.5 * np.cos(60 * (x**2 + y**2)),
        "lake": photograph("lake") / 255,
    }
    rows = []
    for name, scene in scenes.items():
        truth = 10 + 190 * scene
        counts = np.random.default_rng(0).poisson(truth).astype(np.float32)
        sigma = np.sqrt(truth.mean())
        results = (nlm.denoise(counts, plain(s, 1, 10), sigma=sigma) for s in STRENGTHS)
        best = max(psnr(truth, result) for result in results)
        rows.append([name, best, psnr(truth, nlm.denoise(counts, "ct", noise="poisson")) - best])
    rows.append(["mean", "", np.mean([row[2] for row in rows])])
    print_table(["Counts of 10 to 200", "Plain, tuned", "Gain of `CT`"], rows)


def volume():
    truth = np.asarray(nlm.open_image(data_folder() / "real/mri/mni152_t1_2009a.nii.gz").data, "f4")
    crop = truth[60:124, 80:144, 70:134]
    rows = [
        [f"`{name}`", *(score([t], 25, name) - psnr(t, add_noise(t, 25)) for t in (truth, crop))]
        for name in ("classic", "adaptive", "edge", "reduced", "prefiltered", "ct")
    ]
    print_table(["Method", "Gain on the whole volume", "On 64³ of the brain"], rows)


if __name__ == "__main__":
    experiments = {
        each.__name__: each for each in (adaptive, edge, reduced, prefiltered, ct, volume)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(experiments)}; all by default")
    for name in parser.parse_args().names or experiments:
        print(f"## {name}\n")
        experiments[name]()
