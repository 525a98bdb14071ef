"""The default, told nothing, against peers that are told the noise and tuned on the truth."""

import argparse

import imagecodecs
import nibabel
import numpy as np
from common import data_folder, print_table, psnr
from scipy import ndimage
from skimage.restoration import denoise_nl_means, estimate_sigma

import nlm_stream as nlm

SET12 = "cameraman house peppers starfish monarch airplane parrot lena barbara boat man couple"
# Patch and search radii to try.
WHITE_RADII = (1, 5), (2, 5), (3, 7)
CORRELATED_RADII = (1, 10), (3, 10)
VOLUME_RADII = ((1, 3),)


def read(path):
    return imagecodecs.imread(path).astype(np.float32)


def add_blurred_noise(truth, sigma, blur, seed):
    white = np.random.default_rng(seed).normal(size=truth.shape)
    noise = ndimage.gaussian_filter(white, blur, mode="wrap")
    return (truth + noise * sigma / noise.std()).astype(np.float32)


def scikit_image(noisy, sigma, radii, strength, colour=False):
    patch, search = radii
    axis = -1 if colour else None
    return denoise_nl_means(
        noisy, 2 * patch + 1, search, strength * sigma, sigma=sigma, channel_axis=axis
    )


def climb(score, start, factor=1.2):
    """The peak of a function of one positive number, by steps of `factor`."""
    best, at = score(start), start
    for step in factor, 1 / factor:
        while (found := score(at * step)) > best:
            best, at = found, at * step
        if at != start:
            break
    return best


def tuned_scikit_image(truth, noisy, sigma, all_radii, colour):
    """Its best PSNR on this image."""
    return max(
        climb(lambda s, r=radii: psnr(truth, scikit_image(noisy, sigma, r, s, colour)), 0.65)
        for radii in all_radii
    )


def real_pairs(folder):
    rows = []
    for path in sorted((folder / "real/fluorescence/fmd").glob("*_noisy.png")):
        name = path.name.removesuffix("_noisy.png")
        noisy, truth = read(path), read(path.with_name(f"{name}_gt.png")).astype(float)
        # The mean of many frames has drifted in brightness from the single one.
        truth = np.polyval(np.polyfit(truth.ravel(), noisy.ravel(), 1), truth)
        blur = max(psnr(truth, ndimage.gaussian_filter(noisy, w)) for w in np.arange(0.5, 3, 0.05))
        usual = psnr(truth, scikit_image(noisy, estimate_sigma(noisy), (2, 5), 0.8))
        auto = psnr(truth, nlm.denoise(noisy))
        rows.append([name, psnr(truth, noisy), usual, blur, auto, auto - blur])
    rows.append(["mean", *np.mean([row[1:] for row in rows], axis=0)])
    peers = "scikit-image, own estimate", "Gaussian blur, tuned"
    print_table(["Real pair", "Noisy", *peers, "Auto", "Gain over the blur"], rows)


def added_noise(folder):
    grey = [read(folder / f"classic/{name}.png") for name in SET12.split()]
    colour = [read(path) for path in sorted((folder / "colour").glob("*.png"))]
    brain = nibabel.load(folder / "real/mri/mni152_t1_2009a.nii.gz").get_fdata()
    brain = [brain[60:124, 80:144, 70:134]]
    cases = [("Set12", grey, sigma, 0, WHITE_RADII) for sigma in (10, 25, 50)]
    cases += [("Set12", grey, 20, blur, CORRELATED_RADII) for blur in (1, 2)]
    cases += [("Colour", colour, 25, 0, WHITE_RADII[:2])]
    cases += [("MNI crop", brain, sigma, 0, VOLUME_RADII) for sigma in (10, 25)]
    rows = []
    for name, truths, sigma, blur, radii in cases:
        scores = []
        for seed, truth in enumerate(truths):
            noisy = add_blurred_noise(truth, sigma, blur, seed)
            peer = tuned_scikit_image(truth, noisy, sigma, radii, truths is colour)
            scores.append([psnr(truth, noisy), peer, psnr(truth, nlm.denoise(noisy))])
        before, peer, auto = np.mean(scores, axis=0)
        noise = f"{sigma}, blurred by {blur} px" if blur else f"{sigma}, white"
        rows.append([name, noise, before, peer, auto, auto - peer])
    print_table(["Images", "Noise", "Noisy", "scikit-image, tuned", "Auto", "Gain"], rows)


if __name__ == "__main__":
    tables = {"real": real_pairs, "added": added_noise}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, help="print one table")
    only = parser.parse_args().only
    for table in [tables[only]] if only else tables.values():
        table(data_folder())
